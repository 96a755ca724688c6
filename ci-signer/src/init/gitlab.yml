# Signs a release on each push, and on a schedule so that it stays fresh.
# - Under Build > Pipeline schedules, run @BRANCH@ each hour.
# - Under Settings > CI/CD > Job token permissions, allow Git push requests to the repository.
# - Set these as protected variables. To mask the release key, give it as `base64 -w0 FILE`.
@SETTINGS@
nixfleet-release:
  image: nixos/nix
  resource_group: nixfleet-release
  rules:
    - if: $CI_COMMIT_BRANCH == "@BRANCH@"
  script:
    - |
      @INSTALL@
    - |
      @RELEASE@
