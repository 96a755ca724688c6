//! One fleet's accounts, in a file that a server of the user's own includes.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{BufRead, BufReader, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, SystemTime},
};

use nixfleet_files::write_atomically;
use nixfleet_proto::Text;
use tokio::{
    process::Command,
    time::{sleep, timeout},
};

use super::{ServerError, file_error};
use crate::{Accounts, accounts::HEADER};

const RELOAD_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone)]
pub struct AccountsFile {
    pub path: PathBuf,
    /// A line of shell that has the servers read the file again.
    pub reload: Option<String>,
}

impl AccountsFile {
    /// Replaces the file in one step, and tells which logins it had to leave out.
    ///
    /// A server refuses its whole configuration if two accounts share a key, and one fleet must
    /// not do that to the others. So a key stays with the file in this folder that had it first.
    pub fn write(&self, accounts: &Accounts) -> Result<Vec<Text>, ServerError> {
        let path = fs::canonicalize(&self.path).unwrap_or_else(|_| self.path.clone());
        let folder = path.parent().filter(|folder| *folder != Path::new(""));
        let folder = folder.unwrap_or(Path::new("."));
        let lock = File::open(folder).map_err(file_error(folder))?;
        lock.lock().map_err(file_error(folder))?;

        let (mut accounts, mut taken) = (accounts.clone(), BTreeMap::new());
        for entry in fs::read_dir(folder).map_err(file_error(folder))?.flatten() {
            let (other, is_own) = (entry.path(), Some(&*entry.file_name()) == path.file_name());
            let Some(config) = read_ours(&other) else { continue };
            match (accounts.is_of_this_fleet(&config), is_own) {
                (true, true) => accounts.keep_storage_limit(&config),
                (true, false) => {}
                (false, true) => return Err(ServerError::OtherFleet(other)),
                (false, false) => {
                    taken.extend(Accounts::users(&config).map(|it| (it, other.clone())))
                }
            }
        }
        let left_out = accounts.leave_out(&taken)?;

        let mode = fs::metadata(&path).map_or(0o644, |earlier| earlier.mode());
        write_atomically(&path, accounts.to_config(), mode).map_err(file_error(&path))?;
        Ok(left_out)
    }

    /// Changes whenever anyone writes the file.
    pub fn modified(&self) -> Option<SystemTime> {
        fs::metadata(&self.path).and_then(|file| file.modified()).ok()
    }

    /// Writes the file, and has it reloaded. Gives [`Self::modified`] as of that write.
    pub async fn set_accounts(
        &self,
        accounts: Accounts,
    ) -> Result<Option<SystemTime>, ServerError> {
        for complaint in self.write(&accounts)? {
            tracing::error!("{complaint}");
        }
        let written = self.modified();
        let Some(line) = &self.reload else { return Ok(written) };
        self.run(line).await?;
        // A reload that creates an account leaves its service imports dead until the next. The
        // pause keeps two signals from counting as one.
        sleep(Duration::from_millis(250)).await;
        self.run(line).await.map(|()| written)
    }

    async fn run(&self, line: &str) -> Result<(), ServerError> {
        let failed = |why: String| ServerError::Reload(format!("`--reload-cmd` {why}").into());
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", line]).env("NIXFLEET_ACCOUNTS_FILE", &self.path);
        let run = timeout(RELOAD_TIMEOUT, shell.stdin(Stdio::null()).kill_on_drop(true).output());
        let output = run.await.map_err(|_| failed("did not end in time".into()))?;
        let output = output.map_err(|error| failed(format!("did not start: {error}")))?;
        let said = Text::new(String::from_utf8_lossy(&output.stderr));
        match output.status.success() {
            true => Ok(()),
            false => Err(failed(
                format!("ended with {}: {said}", output.status).trim_end_matches([':', ' ']).into(),
            )),
        }
    }
}

/// The text of a file of accounts. A draft that a crash left behind is none.
fn read_ours(path: &Path) -> Option<String> {
    if !path.is_file() || path.extension().is_some_and(|extension| extension == "new") {
        return None;
    }
    let mut file = BufReader::new(File::open(path).ok()?);
    file.fill_buf().ok()?.starts_with(HEADER.as_bytes()).then_some(())?;
    let mut text = String::new();
    file.read_to_string(&mut text).ok().map(|_| text)
}
