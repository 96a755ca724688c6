# Signs a release on each push, and each hour so that it stays fresh.
# Set these under Settings > Actions:
@SETTINGS@
name: nixfleet release

on:
  push:
    branches: ["@BRANCH@"]
  schedule:
    - cron: "17 * * * *"
  workflow_dispatch:

jobs:
  release:
    # The label of a runner that has Nix, git and Node.js.
    runs-on: nix
    steps:
      - uses: actions/checkout@v4
@STEPS@
