//! A test host, observed through its own files and not through the reconciler.

use std::{fs, path::PathBuf};

use jiff::Timestamp;

use super::wait_until;

/// The folder of one host. Its probe fails while it runs a closure with `bad` in its name.
pub struct Host {
    pub dir: PathBuf,
}

/// One call of the host's activator: `prepare`, `activate` or `commit`.
#[derive(Debug, Clone)]
pub struct Call {
    pub at: Timestamp,
    pub verb: String,
    pub closure: String,
}

impl Host {
    /// What every host runs at first.
    pub const FIRST: &str = "v0";

    pub fn activator(&self) -> PathBuf {
        self.dir.join("activator")
    }

    pub fn state_dir(&self) -> PathBuf {
        self.dir.join("state")
    }

    pub fn current(&self) -> String {
        self.read("current")
    }

    /// The closure that the host would boot.
    pub fn committed(&self) -> String {
        self.read("committed")
    }

    pub fn calls(&self) -> Vec<Call> {
        let call = |line: &str| {
            let [at, verb, closure] = line.split(' ').collect::<Vec<_>>().try_into().unwrap();
            let at = Timestamp::from_nanosecond(str::parse(at).unwrap()).unwrap();
            Call { at, verb: verb.to_owned(), closure: closure.to_owned() }
        };
        self.read("calls").lines().map(call).collect()
    }

    /// The closures that it was told to activate, in order, reverts among them.
    pub fn activations(&self) -> Vec<String> {
        let calls = self.calls().into_iter();
        calls.filter(|call| call.verb == "activate").map(|call| call.closure).collect()
    }

    /// When the activator was first called with this verb and closure.
    pub fn time_of(&self, verb: &str, closure: &str) -> Option<Timestamp> {
        let mut calls = self.calls().into_iter();
        calls.find(|call| call.verb == verb && call.closure == closure).map(|call| call.at)
    }

    #[track_caller]
    pub fn wait_for_call(&self, verb: &str, closure: &str) {
        let what = format!("{} to {verb} {closure}", self.dir.display());
        wait_until(&what, || self.time_of(verb, closure).is_some());
    }

    /// Makes calls of `verb` hang, once they are recorded, until [`Host::unblock`].
    pub fn block(&self, verb: &str) {
        self.write(&format!("block-{verb}"), "");
    }

    pub fn unblock(&self, verb: &str) {
        self.remove(&format!("block-{verb}"));
    }

    /// Makes that call change nothing and exit with `code`, until [`Host::stop_failing`].
    pub fn fail(&self, verb: &str, closure: &str, code: u8) {
        self.write(&format!("exit-{verb}-{closure}"), &code.to_string());
    }

    pub fn stop_failing(&self, verb: &str, closure: &str) {
        self.remove(&format!("exit-{verb}-{closure}"));
    }

    /// Makes its probe fail whatever it runs.
    pub fn set_sick(&self, sick: bool) {
        if sick { self.write("sick", "") } else { self.remove("sick") }
    }

    /// Changes what it runs behind the agent's back.
    pub fn set_current(&self, closure: &str) {
        self.write("current", closure);
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.dir.join(file)).unwrap_or_default().trim().to_owned()
    }

    fn write(&self, file: &str, text: &str) {
        fs::write(self.dir.join("written"), text).unwrap();
        fs::rename(self.dir.join("written"), self.dir.join(file)).unwrap();
    }

    fn remove(&self, file: &str) {
        fs::remove_file(self.dir.join(file)).unwrap();
    }
}
