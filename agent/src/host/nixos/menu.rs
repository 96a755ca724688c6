//! A bootloader's entries, and the systems that they boot.

use std::path::Path;

use nixfleet_proto::{Closure, Text};
use serde::Deserialize;

#[derive(Debug, Default)]
pub struct Menu {
    entries: Vec<Entry>,
}

#[derive(Debug)]
pub struct Entry {
    /// What the bootloader calls it.
    pub id: String,
    /// `None` for an entry that is not NixOS.
    pub system: Option<Closure>,
    is_default: bool,
}

impl Menu {
    /// Reads `bootctl list --json=short`, which is one array or one object on each line.
    pub fn of_systemd_boot(list: &str) -> Result<Self, Text> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Listed {
            id: String,
            options: Option<String>,
            #[serde(default)]
            is_default: bool,
        }
        let listed = match list.trim_start().starts_with('[') {
            true => serde_json::from_str::<Vec<Listed>>(list),
            false => serde_json::Deserializer::from_str(list).into_iter().collect(),
        };
        let listed = listed.map_err(|error| format!("cannot read `bootctl list`: {error}"))?;
        let entry = |Listed { id, options, is_default }| {
            let system = options.as_deref().and_then(booted_system);
            Entry { id, system, is_default }
        };
        Ok(Self { entries: listed.into_iter().map(entry).collect() })
    }

    /// Reads a `grub.cfg` of NixOS. An entry's ID is its title, after those of its submenus.
    pub fn of_grub(config: &str) -> Self {
        let (mut entries, mut open) = (Vec::<Entry>::new(), Vec::new());
        // The default is a position at the top level, unless it is one that GRUB has saved.
        let (mut default, mut position) = (Some(0), 0);
        for line in config.lines().map(str::trim) {
            if line.ends_with('{') {
                let is_entry = line.starts_with("menuentry ");
                let is_item = is_entry || line.starts_with("submenu ");
                let is_default = open.is_empty() && default == Some(position);
                position += usize::from(is_item && open.is_empty());
                open.push(line.split(['"', '\'']).nth(1).filter(|_| is_item));
                let titles: Option<Vec<_>> = open.iter().copied().collect();
                if let Some(titles) = titles.filter(|_| is_entry) {
                    entries.push(Entry { id: titles.join(">"), system: None, is_default });
                }
            } else if line == "}" {
                open.pop();
            } else if let Some(value) = line.strip_prefix("set default=") {
                if !value.contains("next_entry") {
                    default = value.trim_matches('"').parse().ok();
                }
            } else if let (Some(Some(_)), Some(entry)) = (open.last(), entries.last_mut()) {
                entry.system = entry.system.take().or_else(|| booted_system(line));
            }
        }
        Self { entries }
    }

    pub fn entry_for(&self, system: &Closure) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.system.as_ref() == Some(system))
    }

    /// `None` if the bootloader does not say.
    pub fn default_entry(&self) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.is_default)
    }

    pub fn systems(&self) -> impl Iterator<Item = &Closure> {
        self.entries.iter().filter_map(|entry| entry.system.as_ref())
    }
}

/// The system in the `init=/nix/store/SYSTEM/init` of a kernel command line.
fn booted_system(options: &str) -> Option<Closure> {
    let init = options.split_whitespace().find_map(|option| option.strip_prefix("init="))?;
    Path::new(init.strip_suffix("/init")?).file_name()?.to_str()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRUB: &str = r#"
        if [ "${next_entry}" ]; then
          set default="${next_entry}"
        else
          set default=0
        fi
        function savedefault {
        }
        menuentry "NixOS" --class nixos {
          linux /kernels/a init=/nix/store/old/init quiet
        }
        submenu "NixOS - All configurations" --class submenu {
        menuentry "NixOS - Configuration 8 (2026-01-02 - 26.05)" --class nixos {
          linux /kernels/b init=/nix/store/new/init quiet
        }
        }
        menuentry 'Windows' {
          chainloader +1
        }"#;

    fn id(menu: &Menu, system: &str) -> Option<String> {
        menu.entry_for(&system.parse().unwrap()).map(|entry| entry.id.clone())
    }

    #[test]
    fn a_grub_entry_is_named_through_its_submenu() {
        let menu = Menu::of_grub(GRUB);
        let entry = "NixOS - All configurations>NixOS - Configuration 8 (2026-01-02 - 26.05)";
        assert_eq!(id(&menu, "new").as_deref(), Some(entry));
        assert_eq!(id(&menu, "other"), None);
    }

    #[test]
    fn grubs_default_is_known_only_if_it_is_the_position_of_an_entry() {
        let default = |value: &str| {
            let menu = Menu::of_grub(&GRUB.replace("default=0", &format!("default={value}")));
            menu.default_entry().map(|entry| entry.id.clone())
        };
        assert_eq!(default("0").as_deref(), Some("NixOS"));
        assert_eq!(default("2").as_deref(), Some("Windows"));
        assert_eq!([default("1"), default("\"${saved_entry}\"")], [None, None]);
    }

    #[test]
    fn bootctl_may_print_an_array_or_lines() {
        let old = r#"{"id":"a.conf","options":"init=/nix/store/old/init","isDefault":true}"#;
        let new = r#"{"id":"b.conf","options":"quiet init=/nix/store/new/init"}"#;
        for list in [format!("[{old},{new}]"), format!("{old}\n{new}\n")] {
            let menu = Menu::of_systemd_boot(&list).unwrap();
            assert_eq!(id(&menu, "new").as_deref(), Some("b.conf"));
            assert_eq!(menu.default_entry().unwrap().id, "a.conf");
        }
        assert!(Menu::of_systemd_boot("No boot loader entries found.").is_err());
    }
}
