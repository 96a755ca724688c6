# `make demo` and `make test` need only Rust; they set up the rest themselves.

export PATH := $(CURDIR)/.tools:$(PATH)
# The end-to-end tests mostly wait for other processes.
export RUST_TEST_THREADS ?= 4

.PHONY: build demo dist test test-vm simulate lint nats-server nix browser promtool
.PHONY: bench bench-agent bench-planner bench-release

build:
	cargo build --locked --workspace --bins

demo: nats-server build
	@exec "$${CARGO_TARGET_DIR:-target}/debug/nixfleet" demo $(ARGS)

test: nats-server nix browser promtool
	cargo test --locked --workspace --no-fail-fast $(ARGS)

# Needs root on Debian. Each guest is emulated, and takes a core.
test-vm: nats-server nix
	sh scripts/vm-guest.sh "$${CARGO_TARGET_DIR:-target}/vm"
	cargo test --locked --workspace --test vm -- --ignored --test-threads=$$(nproc) $(ARGS)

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

browser:
	@command -v chromedriver >/dev/null || sh scripts/install-package.sh chromium-driver

promtool:
	@sh scripts/fetch-promtool.sh .tools

# `make bench ARGS='latency scale'` leaves out the part that takes half an hour.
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

bench-release:
	cargo bench --locked -p nixfleet-ci-signer --bench release
