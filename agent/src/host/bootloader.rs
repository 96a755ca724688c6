//! What NixOS boots: by default, and just once.

use std::{fs, path::PathBuf};

use nixfleet_agent_machine::{Job, Outcome};
use nixfleet_proto::{Closure, Text};
use serde::Deserialize;

use super::{QUERY_LIMIT, Settings, nix, nixos, shell::Shell};
use crate::{files, process::capture};

/// While this file is in the state folder, the bootloader may differ from the profile.
const UNSETTLED: &str = "boot-unsettled";
/// systemd-boot sets this variable on each boot.
const LOADER_INFO: &str =
    "/sys/firmware/efi/efivars/LoaderInfo-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f";
const GRUB_MENU: &str = "/boot/grub/grub.cfg";
const GRUB_ENVIRONMENT: &str = "/boot/grub/grubenv";

/// The system profile before a change.
struct Before {
    generation: Option<u64>,
    closure: Option<Closure>,
    links: Vec<String>,
    unsettled: bool,
}

/// A bootloader that can boot an entry once.
#[derive(Clone, Copy)]
enum Loader {
    SystemdBoot,
    Grub,
}

pub async fn commit(shell: &Shell<'_>, job: &Job) -> Result<Outcome, Outcome> {
    let settings = shell.settings;
    let before = Before::read(settings);
    // After a live switch there is nothing to undo, so a full `/boot` cannot fail the revert.
    if job.restores && !before.unsettled && before.closure.as_ref() == Some(&job.closure) {
        return Ok(Outcome::DONE);
    }
    if let Some(loader) = Loader::find(settings).filter(|_| before.unsettled) {
        let cleared = loader.boot_once(settings, "").await;
        // Where no entry could be set, none can be cleared.
        if let (Err(problem), true) = (cleared, has_one_shot(settings)) {
            return Err(shell.failed(problem));
        }
    }
    make_default(shell, &job.closure, &before).await?;
    files::remove(&marker(settings));
    Ok(Outcome::DONE)
}

pub async fn stage(shell: &Shell<'_>, job: &Job) -> Result<Outcome, Outcome> {
    let settings = shell.settings;
    let before = Before::read(settings);
    let problem = match (Loader::find(settings), before.generation, &before.closure) {
        (Some(loader), Some(generation), Some(default)) => {
            // The old system writes a menu of all generations, with itself as the default.
            let add_entry = async {
                nix::set_profile(shell, &job.closure).await?;
                switch_generation(shell, generation).await?;
                install(shell, default).await
            };
            before.undo_on_failure(shell, add_entry).await?;
            match loader.boot_closure_once(settings, &job.closure).await {
                Ok(()) => return Ok(Outcome::DONE),
                Err(problem) => problem,
            }
        }
        _ => "this bootloader is not known to boot an entry once".into(),
    };
    make_default(shell, &job.closure, &before).await?;
    let warning = format!("it is the boot default before its soak: {problem}");
    Ok(Outcome::Done { warning: Some(warning.into()) })
}

async fn make_default(
    shell: &Shell<'_>,
    closure: &Closure,
    before: &Before,
) -> Result<(), Outcome> {
    let change = async {
        nix::set_profile(shell, closure).await?;
        install(shell, closure).await
    };
    before.undo_on_failure(shell, change).await
}

async fn install(shell: &Shell<'_>, closure: &Closure) -> Result<(), Outcome> {
    match nixos::switch_to_configuration(shell, closure, "boot").await? {
        ended if ended.status.success() => Ok(()),
        ended if nixos::lost_the_lock(&ended) => Err(Outcome::Busy(ended.failure())),
        ended => Err(shell.failed(ended.failure())),
    }
}

async fn switch_generation(shell: &Shell<'_>, number: u64) -> Result<(), Outcome> {
    let mut command = nix::nix_env(shell.settings);
    shell.succeed(command.arg("--switch-generation").arg(number.to_string())).await
}

fn marker(settings: &Settings) -> PathBuf {
    settings.state_dir.join(UNSETTLED)
}

/// The marker names the entry that was set to boot once.
fn has_one_shot(settings: &Settings) -> bool {
    fs::metadata(marker(settings)).is_ok_and(|file| file.len() > 0)
}

/// The number in `system-42-link`.
fn generation(link: &str) -> Option<u64> {
    link.strip_prefix("system-")?.strip_suffix("-link")?.parse().ok()
}

impl Before {
    fn read(settings: &Settings) -> Self {
        let profile = nix::profile(settings);
        let link = fs::read_link(&profile).unwrap_or_default();
        Self {
            generation: link.file_name().and_then(|name| generation(name.to_str()?)),
            closure: nix::closure_at(settings, &profile).ok().flatten(),
            links: profile.parent().map(files::names_in).unwrap_or_default(),
            unsettled: marker(settings).exists(),
        }
    }

    async fn undo_on_failure(
        &self,
        shell: &Shell<'_>,
        change: impl Future<Output = Result<(), Outcome>>,
    ) -> Result<(), Outcome> {
        let settings = shell.settings;
        files::open_private(&marker(settings)).map_err(Outcome::failed)?;
        // The marker must outlast a power cut in what follows.
        let _ = fs::File::open(&settings.state_dir).and_then(|dir| dir.sync_all());
        let Err(outcome) = change.await else { return Ok(()) };
        if self.undo(shell, &outcome).await.is_ok() && !self.unsettled {
            files::remove(&marker(settings));
        }
        Err(outcome)
    }

    /// Never `--rollback`: if the profile was not moved, that would go one too far.
    async fn undo(&self, shell: &Shell<'_>, cause: &Outcome) -> Result<(), Outcome> {
        let now = Self::read(shell.settings);
        if let Some(number) = self.generation.filter(|_| now.generation != self.generation) {
            switch_generation(shell, number).await?;
        }
        let added = now.links.iter().filter(|link| !self.links.contains(link));
        for number in added.filter_map(|link| generation(link)) {
            let mut command = nix::nix_env(shell.settings);
            shell.succeed(command.arg("--delete-generations").arg(number.to_string())).await?;
        }
        if let (Some(closure), Outcome::Failed { .. }) = (&self.closure, cause) {
            // This clears away what a failed install left. If it fails too, as on a full `/boot`,
            // neither has come as far as the default.
            let _ = install(shell, closure).await;
        }
        Ok(())
    }
}

impl Loader {
    fn find(settings: &Settings) -> Option<Self> {
        let known = [(LOADER_INFO, Self::SystemdBoot), (GRUB_MENU, Self::Grub)];
        known.into_iter().find(|(path, _)| settings.path(path).exists()).map(|(_, loader)| loader)
    }

    async fn boot_closure_once(self, settings: &Settings, closure: &Closure) -> Result<(), Text> {
        let init = format!("init={}/init", nix::store_path(settings, closure).display());
        let entry = match self {
            Self::SystemdBoot => {
                let mut list = settings.system_tool("bootctl", &["list", "--json=short"]);
                systemd_boot_entry(&capture(&mut list, QUERY_LIMIT).await?.success()?, &init)
            }
            Self::Grub => {
                grub_entry(&fs::read_to_string(settings.path(GRUB_MENU)).map_err(Text::new)?, &init)
            }
        };
        let entry = entry.ok_or("the boot menu has no entry for it")?;
        self.boot_once(settings, &entry).await?;
        fs::write(marker(settings), entry).map_err(Text::new)
    }

    /// An empty entry clears the choice.
    async fn boot_once(self, settings: &Settings, entry: &str) -> Result<(), Text> {
        let mut command = match self {
            Self::SystemdBoot => settings.system_tool("bootctl", &["set-oneshot", entry]),
            Self::Grub => {
                let file = settings.path(GRUB_ENVIRONMENT).to_string_lossy().into_owned();
                settings
                    .system_tool("grub-editenv", &[&file, "set", &format!("next_entry={entry}")])
            }
        };
        capture(&mut command, QUERY_LIMIT).await?.success().map(drop)
    }
}

fn systemd_boot_entry(list: &str, init: &str) -> Option<String> {
    #[derive(Deserialize)]
    struct Entry {
        id: String,
        options: Option<String>,
    }
    let boots = |options: &String| options.split_whitespace().any(|option| option == init);
    let entries: Vec<Entry> = serde_json::from_str(list).ok()?;
    entries.into_iter().find(|entry| entry.options.as_ref().is_some_and(boots)).map(|it| it.id)
}

/// The entry's title, after that of its submenu.
fn grub_entry(menu: &str, init: &str) -> Option<String> {
    let mut open = Vec::new();
    for line in menu.lines().map(str::trim) {
        if line.ends_with('{') {
            let is_entry = line.starts_with("menuentry ") || line.starts_with("submenu ");
            open.push(line.split('"').nth(1).filter(|_| is_entry));
        } else if line == "}" {
            open.pop();
        } else if !open.is_empty() && line.split_whitespace().any(|word| word == init) {
            return open.into_iter().collect::<Option<Vec<_>>>().map(|titles| titles.join(">"));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grub_entry_is_named_through_its_submenu() {
        let menu = r#"
            function savedefault {
            }
            menuentry "NixOS" --class nixos {
              linux /kernels/a init=/nix/store/old/init quiet
            }
            submenu "NixOS - All configurations" --class submenu {
            menuentry "NixOS - Configuration 8 (2026-01-02 - 26.05)" --class nixos {
              linux /kernels/b init=/nix/store/new/init quiet
            }
            }"#;
        let entry = "NixOS - All configurations>NixOS - Configuration 8 (2026-01-02 - 26.05)";
        assert_eq!(grub_entry(menu, "init=/nix/store/new/init").as_deref(), Some(entry));
        assert_eq!(grub_entry(menu, "init=/nix/store/other/init"), None);
    }
}
