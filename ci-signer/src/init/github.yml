# Signs a release on each push, and each hour so that it stays fresh.
# Set these under Settings > Secrets and variables > Actions:
@SETTINGS@
name: nixfleet release

on:
  push:
    branches: ["@BRANCH@"]
  schedule:
    - cron: "17 * * * *"
  workflow_dispatch:

permissions:
  contents: write

concurrency:
  group: nixfleet-release
  cancel-in-progress: false

jobs:
  release:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: cachix/install-nix-action@v31
@STEPS@
