//! A temporary folder, and processes that see nothing of the user's own settings.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    env,
    ffi::{OsStr, OsString},
    fs,
    net::{Ipv4Addr, TcpListener},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use nixfleet_demo::Processes;
use nixfleet_proto::Identity;
use rustix::process::Pid;
use tempfile::TempDir;

use super::{NIXFLEET, Process, Run};

/// Nix with no network and no daemon.
const NIX_CONFIG: &str = "\
substituters =
flake-registry =
experimental-features = nix-command flakes
sandbox = false
build-users-group =
narinfo-cache-negative-ttl = 0
narinfo-cache-positive-ttl = 0
";

pub struct Sandbox {
    // Declared first, so the processes end before their folder goes.
    processes: Processes,
    dir: TempDir,
    environment: RefCell<BTreeMap<String, OsString>>,
    started: Cell<u32>,
    /// The program that [`Sandbox::nixfleet`] runs.
    cli: RefCell<PathBuf>,
    /// Stands in for the default server, so that no test reaches a real one. It never answers.
    silent_server: TcpListener,
}

/// An SSH ed25519 key pair in a file.
pub struct Key {
    pub path: PathBuf,
    pub identity: Identity,
    /// As `ssh-ed25519 AAAA...`.
    pub public: String,
}

impl Sandbox {
    pub fn new() -> Self {
        let dir = TempDir::with_prefix("nixfleet-test-").unwrap();
        let sandbox = Self {
            processes: Processes::new(dir.path()).unwrap(),
            dir,
            environment: RefCell::default(),
            started: Cell::new(0),
            cli: RefCell::new(NIXFLEET.into()),
            silent_server: TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap(),
        };
        let ours = [Path::new(NIXFLEET).parent().unwrap(), &Self::repository().join(".tools")];
        let path = env::var_os("PATH").unwrap_or_default();
        let path = ours.map(PathBuf::from).into_iter().chain(env::split_paths(&path));
        sandbox.set_env("PATH", env::join_paths(path).unwrap());
        for (name, folder) in [("HOME", "home"), ("TMPDIR", "tmp"), ("NIX_CONF_DIR", "home/nix")] {
            fs::create_dir_all(sandbox.path(folder)).unwrap();
            sandbox.set_env(name, sandbox.path(folder));
        }
        fs::create_dir(sandbox.path("logs")).unwrap();
        sandbox.write("home/nix/nix.conf", NIX_CONFIG);
        let git = "[user]\nname = Test\nemail = test@example.com\n[init]\ndefaultBranch = main\n";
        sandbox.write("home/.gitconfig", git);
        sandbox.set_env("GIT_CONFIG_NOSYSTEM", "1");
        sandbox.write("home/.config/nixfleet/config.toml", "");
        let silent = sandbox.silent_server.local_addr().unwrap();
        sandbox.set_env("NIXFLEET_SERVER", format!("nats://{silent}"));
        sandbox
    }

    pub fn repository() -> &'static Path {
        Path::new(env!("CARGO_MANIFEST_DIR"))
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(relative)
    }

    /// Writes a file, and the folders that lead to it.
    pub fn write(&self, relative: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub fn script(&self, relative: impl AsRef<Path>, content: &str) -> PathBuf {
        // If this process wrote the file, another test's fork could inherit it open, and running it
        // would fail with "text file busy". A copy that a child process makes avoids that.
        let source = self.write("tmp/script", content);
        let path = self.path(relative);
        self.run(self.command("install").args(["-D", "-m", "755"]).args([&source, &path])).ok();
        path
    }

    /// The key in `keys/NAME`, made on first use.
    pub fn key(&self, name: &str) -> Key {
        let path = self.path("keys").join(name);
        if !path.exists() {
            let fresh = Identity::from_seed(&std::array::from_fn(|_| fastrand::u8(..)));
            self.write(&path, fresh.to_openssh());
            fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        }
        let identity = Identity::from_openssh(&fs::read_to_string(&path).unwrap()).unwrap();
        Key { public: identity.public().to_string(), identity, path }
    }

    /// Sets a variable for every later command.
    pub fn set_env(&self, name: &str, value: impl AsRef<OsStr>) {
        self.environment.borrow_mut().insert(name.to_owned(), value.as_ref().to_owned());
    }

    /// A command that runs in this folder with this environment alone, and ends with the test.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(&*self.environment.borrow()).current_dir(self.dir.path());
        self.processes.adopt(&mut command);
        command
    }

    /// Starts a command in the background. Its logs are printed under `name` if the test fails.
    pub fn spawn(&self, name: &str, command: &mut Command) -> Process {
        let number = self.started.replace(self.started.get() + 1);
        Process::spawn(command, &self.path(format!("logs/{number:04}-{name}.log")))
    }

    #[track_caller]
    pub fn run(&self, command: &mut Command) -> Run {
        Process::spawn(command, &self.path("logs/last-command.log")).finish()
    }

    #[track_caller]
    pub fn nixfleet(&self, args: &[&str]) -> Run {
        self.run(self.command(&*self.cli.borrow()).args(args))
    }

    pub fn set_cli(&self, program: PathBuf) {
        self.cli.replace(program);
    }

    /// Runs lines of shell, and stops at the first that fails. `nixfleet` is on their PATH.
    #[track_caller]
    pub fn shell(&self, lines: &str) -> Run {
        self.run(self.command("sh").args(["-euc", lines]))
    }

    /// Every process that was started here and still runs, with its descendants.
    pub fn running(&self) -> Vec<Pid> {
        self.processes.running()
    }

    fn print_logs(&self) {
        let logs = fs::read_dir(self.path("logs")).into_iter().flatten().flatten();
        let mut logs: Vec<_> = logs.map(|entry| entry.path()).collect();
        logs.sort();
        for log in logs {
            let text = String::from_utf8_lossy(&fs::read(&log).unwrap_or_default()).into_owned();
            let lines: Vec<_> = text.lines().collect();
            if !lines.is_empty() {
                let tail = lines[lines.len().saturating_sub(60)..].join("\n");
                eprintln!("---- {} ----\n{tail}", log.file_name().unwrap_or_default().display());
            }
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print_logs();
        }
        if env::var_os("NIXFLEET_TEST_KEEP").is_some() {
            self.dir.disable_cleanup(true);
            eprintln!("kept {}", self.dir.path().display());
        }
        // Nix makes its store read-only.
        let _ = Command::new("chmod").args(["-Rf", "u+w"]).arg(self.dir.path()).status();
    }
}
