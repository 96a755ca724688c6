# `make demo` and `make test` need only Rust; they set up the rest themselves.

export PATH := $(CURDIR)/.tools:$(PATH)
# The end-to-end tests mostly wait for other processes.
export RUST_TEST_THREADS ?= 4

.PHONY: build demo dist test test-faults test-upgrade test-container test-vm simulate lint
.PHONY: nats-server nix browser promtool network mcp-client etcd
.PHONY: fixtures snapshots bench bench-agent bench-planner bench-release bench-takeover

build:
	cargo build --locked --workspace --bins

demo: nats-server build
	@exec "$${CARGO_TARGET_DIR:-target}/debug/nixfleet" demo $(ARGS)

test: nats-server nix browser promtool network mcp-client etcd
	cargo test --locked --workspace --no-fail-fast $(ARGS)

# `make test-faults SEED=7 ROUNDS=13`; without a seed it picks one, and prints it.
test-faults: nats-server network
	cargo test --locked --workspace --test e2e -- --ignored --nocapture through_many_faults

# This version beside the last release, which is built from the history.
LAST_RELEASE = cb37598
test-upgrade: nats-server
	sh scripts/build-release.sh $(LAST_RELEASE) "$${CARGO_TARGET_DIR:-target}/last-release"
	NIXFLEET_LAST_RELEASE=$$(realpath "$${CARGO_TARGET_DIR:-target}/last-release/debug") \
	    cargo test --locked --workspace --test e2e -- --ignored upgrade:: $(ARGS)

# Once for each release: keeps what this version stores, for every later one to open.
fixtures: nats-server nix
	cargo test --locked --workspace --test e2e -- --ignored write_the_fixtures_of_this_version

# After adding a command, a flag, a key or a route. Its diff must only add.
snapshots: nats-server nix
	NIXFLEET_WRITE_SNAPSHOTS=1 cargo test --locked --workspace --test e2e -- compatibility:: --skip stored::

# Both need root on Debian. The containers mostly wait; each virtual machine is emulated, and takes a core.
test-container: nats-server nix
	sh scripts/make-guest.sh "$${CARGO_TARGET_DIR:-target}/guests" container
	cargo test --locked --workspace --test vm -- --ignored --skip grub:: --skip systemd_boot:: $(ARGS)

GUESTS ?= $(shell nproc)
test-vm: nats-server nix
	sh scripts/make-guest.sh "$${CARGO_TARGET_DIR:-target}/guests" grub
	sh scripts/make-guest.sh "$${CARGO_TARGET_DIR:-target}/guests" systemd-boot
	cargo test --locked --workspace --test vm -- --ignored --skip container:: --test-threads=$(GUESTS) $(ARGS)

# `make dist PROFILE=dev` packs the debug build.
PROFILE ?= release
dist:
	cargo build --locked --profile $(PROFILE) --bins
	sh scripts/dist.sh "$${CARGO_TARGET_DIR:-target}/$(if $(filter dev,$(PROFILE)),debug,$(PROFILE))" \
	    "$${CARGO_TARGET_DIR:-target}/dist"

lint:
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

nats-server:
	@sh scripts/fetch-nats-server.sh .tools

nix:
	@command -v nix-store >/dev/null || sh scripts/install-package.sh nix-bin
	@command -v git >/dev/null || sh scripts/install-package.sh git
	@command -v openssl >/dev/null || sh scripts/install-package.sh openssl
	@command -v ssh-keygen >/dev/null || sh scripts/install-package.sh openssh-client

# For the tests that partition a cluster.
network:
	@PATH="$$PATH:/usr/sbin:/sbin" command -v ip >/dev/null || sh scripts/install-package.sh iproute2
	@PATH="$$PATH:/usr/sbin:/sbin" command -v nft >/dev/null || sh scripts/install-package.sh nftables
	@command -v nsenter >/dev/null || sh scripts/install-package.sh util-linux

browser:
	@command -v chromedriver >/dev/null || sh scripts/install-package.sh chromium-driver

mcp-client:
	@sh scripts/fetch-mcp-client.sh .tools

promtool:
	@sh scripts/unpack-program.sh .tools promtool promtool prometheus

etcd:
	@sh scripts/unpack-program.sh .tools etcd etcd-server

# `make bench ARGS='latency scale'` leaves out the part that takes most of an hour.
bench: nats-server
	cargo bench --locked --bench fleet -- $(ARGS)

bench-agent: nats-server
	cargo build --release --locked --bins
	sh scripts/bench-agent.sh "$${CARGO_TARGET_DIR:-target}/release"

bench-planner:
	cargo bench --locked -p nixfleet-planner --bench tick

# `make simulate ARGS='--from 500000 --seeds 1000'`; a failure prints its seed.
simulate: ARGS ?= --seeds 100000
simulate:
	cargo run --locked --profile sim -p nixfleet-simulator -- $(ARGS)

bench-takeover: nats-server network
	cargo test --locked --workspace --test e2e -- --ignored --nocapture how_long_a_takeover_takes

bench-release:
	cargo bench --locked -p nixfleet-ci-signer --bench release
