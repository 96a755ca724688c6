//! The bootloaders that can boot an entry once, and their tools.

use std::fs;

use nixfleet_proto::Text;

use super::menu::Menu;
use crate::{
    host::{Bootloader, QUERY_LIMIT, Settings},
    process::capture,
};

/// systemd-boot sets this variable on each boot.
const LOADER_INFO: &str =
    "/sys/firmware/efi/efivars/LoaderInfo-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f";
const GRUB_MENU: &str = "/boot/grub/grub.cfg";
const GRUB_ENVIRONMENT: &str = "/boot/grub/grubenv";

#[derive(Clone, Copy)]
pub enum Loader {
    SystemdBoot,
    Grub,
}

impl Loader {
    /// The configured bootloader, or else the one detected on the host.
    pub fn find(settings: &Settings) -> Option<Self> {
        match settings.boot.loader {
            Some(Bootloader::SystemdBoot) => Some(Self::SystemdBoot),
            Some(Bootloader::Grub) => Some(Self::Grub),
            Some(Bootloader::Other) => None,
            None if settings.path(LOADER_INFO).exists() => Some(Self::SystemdBoot),
            None => settings.path(GRUB_MENU).exists().then_some(Self::Grub),
        }
    }

    /// While an entry is set to boot once, systemd-boot's menu gives that one as its default.
    pub async fn menu(self, settings: &Settings) -> Result<Menu, Text> {
        match self {
            Self::SystemdBoot => {
                let mut list = settings.system_tool("bootctl", &["list", "--json=short"]);
                Menu::of_systemd_boot(&capture(&mut list, QUERY_LIMIT).await?.success()?)
            }
            Self::Grub => match fs::read_to_string(settings.path(GRUB_MENU)) {
                Ok(config) => Ok(Menu::of_grub(&config)),
                Err(error) => Err(format!("cannot read {GRUB_MENU}: {error}").into()),
            },
        }
    }

    /// Sets the entry for the next boot only. An empty `entry` clears it.
    pub async fn boot_once(self, settings: &Settings, entry: &str) -> Result<(), Text> {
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
