//! Brings the intents on the bus in line with the state.

use nixfleet_proto::{HostName, intent::Intent};

use super::Ledger;
use crate::Error;

/// So that an error repeats little, and a tick stays short.
const AT_ONCE: usize = 1024;

impl Ledger {
    /// Another reconciler has led, and may have died between a commit and its intents.
    pub fn doubt_intents(&mut self) {
        self.bus.forget_intents();
        self.unsent.clear();
        self.doubted = None;
    }

    /// Also checks some that are in doubt, and says whether all are checked.
    pub async fn send_intents(&mut self) -> Result<bool, Error> {
        self.send_unsent().await?;
        let doubted = self.doubted.get_or_insert_with(|| self.shared.state().hosts_with_intents());
        if doubted.is_empty() {
            return Ok(true);
        }
        let left = doubted.len().saturating_sub(AT_ONCE);
        let stored = self.bus.look_up_intents(&doubted[left..]).await?;
        doubted.truncate(left);
        {
            let state = self.shared.state();
            let outdated = stored.into_iter().filter(|(host, at)| *at != state.position_of(host));
            self.unsent.extend(outdated.map(|(host, _)| host));
        }
        self.catch_up().await?;
        self.send_unsent().await?;
        Ok(self.doubted.as_ref().is_some_and(Vec::is_empty))
    }

    async fn send_unsent(&mut self) -> Result<(), Error> {
        while !self.unsent.is_empty() {
            let hosts: Vec<HostName> = self.unsent.iter().take(AT_ONCE).cloned().collect();
            // Each write expects what was looked up, so the state must be no older than that.
            if !self.bus.look_up_intents(&hosts).await?.is_empty() {
                self.catch_up().await?;
            }
            let mut intents: Vec<Intent> = {
                let state = self.shared.state();
                hosts.iter().filter_map(|host| state.intent(host, &self.releases)).collect()
            };
            for intent in intents.iter_mut().filter(|it| self.unreported.contains(&it.host)) {
                // An agent answers that with a report.
                intent.last_report = 0;
            }
            self.bus.store_intents(intents).await?;
            for host in &hosts {
                self.unsent.remove(host);
                self.unreported.remove(host);
            }
        }
        Ok(())
    }
}
