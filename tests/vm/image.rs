//! Builds the guest's systems, serves them from a signed cache, and installs the first on a disk.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use axum::{
    Router,
    http::{StatusCode, Uri},
};
use tempfile::TempDir;
use tokio::{net::TcpListener, runtime::Runtime};

use crate::harness::{AGENT, Sandbox};

/// What `scripts/vm-guest.sh` has made.
pub fn base() -> PathBuf {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("vm");
    assert!(dir.join("made-by").exists(), "there is no guest yet; run `make test-vm`");
    dir
}

/// Puts what `system.nix` reads into the sandbox.
pub fn set_up(sandbox: &Sandbox) {
    sandbox.set_env("BASE", base());
    sandbox.set_env("AGENT", AGENT);
    sandbox.set_env("REPOSITORY", Sandbox::repository());
    sandbox
        .shell(
            r#"cp "$REPOSITORY"/tests/vm/*.sh "$REPOSITORY/tests/vm/system.nix" .
            cp "$BASE"/root/boot/vmlinuz-* bzImage
            mkdir agent-bin cache
            strip -o agent-bin/nixfleet-agent "$AGENT"
            nix-store --store dummy:// --generate-binary-cache-key test-1 cache.key cache.pub"#,
        )
        .ok();
}

/// Builds a system into the cache, and gives its path. `changes` are arguments of `system.nix`.
pub fn system(sandbox: &Sandbox, version: &str, changes: &str) -> String {
    // A store in another folder keeps the paths of /nix/store, but builds in Nix's sandbox.
    let lines = format!(
        r#"path=$(nix-build --store "$PWD/builder" --no-out-link -I "repository=$REPOSITORY" \
            --option sandbox-paths '/bin /usr /lib /lib64' \
            --expr 'import ./system.nix {{ version = "{version}"; {changes} }}')
        nix copy --from "$PWD/builder" --to "file://$PWD/cache?compression=none&secret-key=cache.key" $path
        echo $path"#
    );
    sandbox.shell(&lines).ok().stdout.trim().to_owned()
}

/// Makes `disk.img`, which boots `system`.
pub fn install(sandbox: &Sandbox, system: &str, host_key: &Path) {
    let tree = TempDir::with_prefix_in("tree-", base()).unwrap();
    let mut command = sandbox.command("sh");
    sandbox.run(command.arg("make-disk.sh").arg(tree.path()).arg(system).arg(host_key)).ok();
}

/// The sandbox's `cache` folder over HTTP, until this is dropped.
pub struct Cache {
    pub address: SocketAddr,
    _runtime: Runtime,
}

impl Cache {
    pub fn serve(sandbox: &Sandbox) -> Self {
        let (runtime, dir) = (Runtime::new().unwrap(), sandbox.path("cache"));
        let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).unwrap();
        let address = listener.local_addr().unwrap();
        let file = async move |uri: Uri| {
            let path = Some(uri.path().trim_start_matches('/')).filter(|path| !path.contains(".."));
            path.and_then(|path| fs::read(dir.join(path)).ok()).ok_or(StatusCode::NOT_FOUND)
        };
        runtime.spawn(axum::serve(listener, Router::new().fallback(file)).into_future());
        Self { address, _runtime: runtime }
    }
}
