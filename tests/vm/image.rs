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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Under `systemd-nspawn`, with no kernel and no bootloader.
    Container,
    Grub,
    SystemdBoot,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Container => "container",
            Self::Grub => "grub",
            Self::SystemdBoot => "systemd-boot",
        }
    }

    /// What `scripts/make-guest.sh` has made.
    pub fn base(self) -> PathBuf {
        let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("guests").join(self.name());
        let advice = "run `make test-container` or `make test-vm`";
        assert!(dir.join("made-by").exists(), "{} is not made yet; {advice}", dir.display());
        // Nix refuses a store that is reached through a link.
        dir.canonicalize().unwrap()
    }
}

/// Puts what `system/default.nix` reads into the sandbox.
pub fn set_up(sandbox: &Sandbox, kind: Kind) {
    sandbox.set_env("KIND", kind.name());
    sandbox.set_env("BASE", kind.base());
    sandbox.set_env("AGENT", AGENT);
    sandbox.set_env("REPOSITORY", Sandbox::repository());
    sandbox
        .shell(
            r#"cp -r "$REPOSITORY"/tests/vm/*.sh "$REPOSITORY/tests/vm/system" .
            if [ $KIND = container ]; then touch bzImage; else cp "$BASE"/root/boot/vmlinuz-* bzImage; fi
            mkdir agent-bin cache
            strip -o agent-bin/nixfleet-agent "$AGENT"
            nix-store --store dummy:// --generate-binary-cache-key test-1 cache.key cache.pub"#,
        )
        .ok();
}

/// Builds a system into the cache, and gives its path. `changes` are arguments of `system/default.nix`.
pub fn system(sandbox: &Sandbox, version: &str, changes: &str) -> String {
    // A store in another folder keeps the paths of /nix/store, but builds in Nix's sandbox.
    let lines = format!(
        r#"path=$(nix-build --store "$PWD/builder" --no-out-link -I "repository=$REPOSITORY" \
            --option sandbox-paths '/bin /usr /lib /lib64' \
            --argstr loader $KIND --expr '{{ loader }}: import ./system {{ inherit loader; version = "{version}"; {changes} }}')
        nix copy --from "$PWD/builder" --to "file://$PWD/cache?compression=none&secret-key=cache.key" $path
        echo $path"#
    );
    sandbox.shell(&lines).ok().stdout.trim().to_owned()
}

/// Gives a tree that boots `system`. For a virtual machine it also makes `disk.img`.
pub fn install(sandbox: &Sandbox, kind: Kind, system: &str, host_key: &Path) -> TempDir {
    let tree = TempDir::with_prefix_in("tree-", kind.base()).unwrap();
    let mut command = sandbox.command("sh");
    command.args(["make-root.sh", kind.name()]).arg(tree.path()).arg(system).arg(host_key);
    sandbox.run(&mut command).ok();
    tree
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
