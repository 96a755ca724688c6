- name: Install nixfleet
  env:
    NIXFLEET_GIT: ${{ vars.NIXFLEET_GIT }}
    NIXFLEET_REV: ${{ vars.NIXFLEET_REV }}
  run: |
    @INSTALL@
- name: Sign a release
  env:
    NIXFLEET_RELEASE_KEY: ${{ secrets.NIXFLEET_RELEASE_KEY }}
    @CACHE_ENV@
  run: |
    @RELEASE@
