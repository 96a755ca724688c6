//! What NixOS boots: by default, and just once.

use std::{fs, path::PathBuf};

use nixfleet_agent_machine::{Operation, OperationKind, Outcome};
use nixfleet_proto::{Closure, Text};

use super::{
    generations,
    loader::Loader,
    menu::Menu,
    reboot,
    specialisation::{self, Choice},
};
use crate::{
    files,
    host::{Settings, done, nix, shell::Shell},
};

/// While this file is in the state folder, the bootloader may differ from the system profile.
const UNSETTLED: &str = "boot-unsettled";

/// A change to the system profile and the boot menu, with all that it takes to undo it.
struct Update<'a> {
    shell: &'a Shell<'a>,
    operation: &'a Operation,
    loader: Option<Loader>,
    old_generation: Option<u64>,
    old_generations: Vec<u64>,
    /// The profile's closure, or the specialisation of it that the bootloader had as its default.
    old_default: Option<Closure>,
    had_entry_known_to_boot: bool,
    was_unsettled: bool,
}

pub async fn commit(shell: &Shell<'_>, operation: &Operation) -> Result<Outcome, Outcome> {
    let settings = shell.settings;
    let is_default = generations::current_closure(settings).as_ref() == Some(&operation.closure);
    // After a live switch there is nothing to undo, so a full `/boot` cannot fail the revert.
    if operation.restores && is_default && !marker(settings).exists() {
        return Ok(Outcome::DONE);
    }
    let warning = Update::begin(shell, operation).await?.make_default().await?;
    files::remove(&marker(settings));
    Ok(done(warning))
}

/// Stages the closure, which may already be running. If possible, the boot default is unchanged.
pub async fn stage(shell: &Shell<'_>, operation: &Operation) -> Result<Outcome, Outcome> {
    let update = Update::begin(shell, operation).await?;
    if generations::current_closure(shell.settings).as_ref() == Some(&operation.closure) {
        let overruled = update.make_default().await?;
        let is_proven =
            update.old_default.is_some_and(|it| reboot::is_known_to_boot(shell.settings, &it));
        let risk =
            "it is the boot default already, so the host does not fall back if its boot fails";
        return Ok(done(overruled.or((!is_proven).then(|| risk.into()))));
    }
    let unsafe_because = &shell.settings.boot.once_is_unsafe;
    let problem = match (update.loader, update.old_generation, &update.old_default, unsafe_because)
    {
        (.., Some(reason)) => reason.clone(),
        (Some(loader), Some(generation), Some(default), None) => {
            update.add_entry(generation, default).await?;
            match update.boot_once(loader, default).await {
                Ok(warnings) => return Ok(done(warnings)),
                Err(problem) => problem,
            }
        }
        (None, ..) => "this bootloader is not known to boot an entry once".into(),
        _ => "the system profile has no generation to fall back to".into(),
    };
    let warning = match update.make_default().await? {
        Some(overruled) => format!("{overruled}; it cannot boot just once either: {problem}"),
        None => format!("it is the boot default before its soak: {problem}"),
    };
    Ok(done([warning]))
}

impl<'a> Update<'a> {
    /// Clears any one-shot boot entry, and records the state to undo to.
    async fn begin(shell: &'a Shell<'a>, operation: &'a Operation) -> Result<Self, Outcome> {
        let settings = shell.settings;
        let (loader, was_unsettled) = (Loader::find(settings), marker(settings).exists());
        if let Some(loader) = loader.filter(|_| was_unsettled) {
            let cleared = loader.boot_once(settings, "").await;
            // Failing to clear is harmless if no one-shot entry was ever set.
            if let (Err(problem), true) = (cleared, has_one_shot(settings)) {
                return Err(shell.failed(problem));
            }
        }
        let menu = readable_menu(settings, loader).await.unwrap_or_default();
        let default = menu.default_entry().and_then(|entry| entry.system.as_ref());
        let profile = generations::current_closure(settings);
        Ok(Self {
            shell,
            operation,
            loader,
            old_generation: generations::current(settings),
            old_generations: generations::numbers(settings),
            old_default: profile.map(|it| specialisation::matching(settings, &it, default)),
            had_entry_known_to_boot: has_entry_known_to_boot(settings, &menu),
            was_unsettled,
        })
    }

    /// Adds the closure to the boot menu, with the old system still the default.
    async fn add_entry(&self, generation: u64, default: &Closure) -> Result<(), Outcome> {
        self.undo_on_failure(async {
            self.set_fallback().await?;
            self.add_generation().await?;
            generations::switch_to(self.shell, generation).await?;
            self.install_and_check(default).await.map(drop)
        })
        .await
    }

    /// Sets a one-shot boot entry. Returns warnings, or the reason why that is not possible.
    async fn boot_once(&self, loader: Loader, default: &Closure) -> Result<Vec<String>, Text> {
        let (settings, closure) = (self.shell.settings, &self.operation.closure);
        let choice = Choice::new(settings, nix::current(settings)?.as_ref(), self.operation);
        let mut warnings = Vec::from_iter(choice.warning());
        let menu = loader.menu(settings).await?;
        let is_new = |system: &Closure| specialisation::includes(settings, closure, system);
        match menu.default_entry() {
            Some(entry) if entry.system.as_ref().is_some_and(is_new) => {
                return Err("the bootloader takes its entry as the default".into());
            }
            Some(entry) if entry.system.as_ref() == Some(default) => {}
            Some(entry) => warnings.push(format!(
                "if its boot fails, the host boots the entry \"{}\" and not {default}",
                entry.id
            )),
            None => warnings.push(format!(
                "the bootloader does not name its default, so a failed boot may not return to {default}"
            )),
        }
        if !reboot::is_known_to_boot(settings, default) {
            warnings.push(format!("its fallback, {default}, is waiting for its first boot too"));
        }
        let entry = menu.entry_for(&choice.system).or_else(|| {
            warnings.push("the boot menu lacks the host's specialisation of it".into());
            menu.entry_for(closure)
        });
        let entry = entry.ok_or("the boot menu has no entry for it")?;
        loader.boot_once(settings, &entry.id).await?;
        fs::write(marker(settings), &entry.id).map_err(Text::new)?;
        Ok(warnings)
    }

    /// Gives a warning if the bootloader keeps another default.
    async fn make_default(&self) -> Result<Option<String>, Outcome> {
        let (settings, closure) = (self.shell.settings, &self.operation.closure);
        // A staged closure has to come up in the specialisation that the host runs.
        let like = match self.operation.kind {
            OperationKind::Stage => nix::current(settings).ok().flatten(),
            _ => self.old_default.clone(),
        };
        let system = specialisation::matching(settings, closure, like.as_ref());
        let change = async {
            if reboot::is_known_to_boot(settings, &system) {
                generations::remove_fallback(settings);
            } else if !(self.operation.restores && generations::has_fallback(settings)) {
                // A revert keeps its fallback, as the booted system is the one that failed.
                self.set_fallback().await?;
            }
            self.add_generation().await?;
            self.install_and_check(&system).await
        };
        let menu = self.undo_on_failure(change).await?.unwrap_or_default();
        let other = menu.default_entry().filter(|entry| {
            !entry.system.as_ref().is_some_and(|it| specialisation::includes(settings, closure, it))
        });
        Ok(other.map(|entry| {
            format!("the bootloader keeps \"{}\" as its default; clear that setting", entry.id)
        }))
    }

    /// Has the menu keep a system that is known to boot, which is the old default if possible.
    async fn set_fallback(&self) -> Result<(), Outcome> {
        let settings = self.shell.settings;
        let default = self.old_default.clone().filter(|it| reboot::is_known_to_boot(settings, it));
        match default.or_else(|| reboot::booted(settings)).filter(|_| self.loader.is_some()) {
            Some(system) => generations::set_fallback(self.shell, &system).await,
            None => Ok(()),
        }
    }

    /// Adds a generation. Old ones are pruned first, so that the install frees `/boot`.
    async fn add_generation(&self) -> Result<(), Outcome> {
        nix::set_profile(self.shell, &self.operation.closure).await?;
        match self.shell.settings.boot.keep_generations.filter(|_| !self.operation.restores) {
            Some(limit) => generations::prune(self.shell, limit, self.old_generation).await,
            None => Ok(()),
        }
    }

    /// Gives the new menu, if it can be read. Some installers do not list the fallback profile.
    async fn install_and_check(&self, default: &Closure) -> Result<Option<Menu>, Outcome> {
        let settings = self.shell.settings;
        install(self.shell, default).await?;
        let menu = readable_menu(settings, self.loader).await;
        let has_none = menu.as_ref().is_some_and(|menu| !has_entry_known_to_boot(settings, menu));
        if has_none && self.had_entry_known_to_boot && !self.operation.restores {
            return Err(self.shell.failed(
                "the boot menu would lose its last entry that is known to boot; raise the \
                 bootloader's `configurationLimit`, or reboot the host if a reboot is pending",
            ));
        }
        Ok(menu)
    }

    async fn undo_on_failure<T>(
        &self,
        change: impl Future<Output = Result<T, Outcome>>,
    ) -> Result<T, Outcome> {
        let settings = self.shell.settings;
        files::open_private(&marker(settings)).map_err(Outcome::failed)?;
        // The marker must outlast a power cut in what follows.
        let _ = fs::File::open(&settings.state_dir).and_then(|dir| dir.sync_all());
        let result = change.await;
        if let Err(outcome) = &result
            && self.undo(outcome).await.is_ok()
            && !self.was_unsettled
        {
            files::remove(&marker(settings));
        }
        result
    }

    /// Restores the old generation. `--rollback` would overshoot if the profile never moved.
    async fn undo(&self, cause: &Outcome) -> Result<(), Outcome> {
        let (shell, now) = (self.shell, generations::current(self.shell.settings));
        if let Some(number) = self.old_generation.filter(|_| now != self.old_generation) {
            generations::switch_to(shell, number).await?;
        }
        let mut added = generations::numbers(shell.settings);
        added.retain(|number| !self.old_generations.contains(number));
        generations::delete(shell, &added).await?;
        if let (Some(default), Outcome::Failed { .. }) = (&self.old_default, cause) {
            // The fallback may have been removed for the generation that was just deleted.
            if !reboot::is_known_to_boot(shell.settings, default) {
                self.set_fallback().await?;
            }
            // Reinstall to clear what the failed install left. If this fails too, as on a full
            // `/boot`, neither install got far enough to change the default.
            let _ = install(shell, default).await;
        }
        Ok(())
    }
}

async fn install(shell: &Shell<'_>, default: &Closure) -> Result<(), Outcome> {
    match super::switch_to_configuration(shell, default, "boot").await? {
        ended if ended.status.success() => Ok(()),
        ended if super::lost_the_lock(&ended) => Err(Outcome::Busy(ended.failure())),
        ended => Err(shell.failed(ended.failure())),
    }
}

async fn readable_menu(settings: &Settings, loader: Option<Loader>) -> Option<Menu> {
    loader?.menu(settings).await.ok()
}

fn has_entry_known_to_boot(settings: &Settings, menu: &Menu) -> bool {
    menu.systems().any(|system| reboot::is_known_to_boot(settings, system))
}

fn marker(settings: &Settings) -> PathBuf {
    settings.state_dir.join(UNSETTLED)
}

/// Whether a one-shot entry was set. If so, the marker file holds its name.
fn has_one_shot(settings: &Settings) -> bool {
    fs::metadata(marker(settings)).is_ok_and(|file| file.len() > 0)
}
