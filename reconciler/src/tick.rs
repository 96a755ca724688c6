//! One tick: read, verify, plan, commit, act.

use nixfleet_bus::control::Batch;
use nixfleet_planner::{Plan, follow, plan};
use nixfleet_proto::{
    HostName, Text,
    log::{Fact, ReadPositions},
    time::Timestamp,
};

use crate::{Error, Reconciler};

/// These bound an entry. What is left goes into the next, which follows at once.
const REPORTS_PER_TICK: usize = 8192;
const COMMANDS_PER_TICK: usize = 256;

/// What the streams have gained. Nothing in it is verified.
pub(crate) struct Inbox {
    pub reports: Batch<(HostName, Vec<u8>)>,
    pub commands: Batch<Vec<u8>>,
}

/// When a tick wants the next one.
pub(crate) enum Next {
    AtOnce,
    By(Option<Timestamp>),
}

impl Reconciler {
    pub(crate) async fn tick(&mut self) -> Result<Next, Error> {
        self.follow_lease();
        self.ledger.catch_up().await?;
        self.follow_log();
        if !self.role.leads() {
            self.stand_by();
            self.update_accounts().await;
            self.ledger.keep_house(false).await?;
            return Ok(Next::By(None));
        }
        // Nothing below gets through a flood, so its sender is cut off first.
        self.update_accounts().await;
        self.probe_streams().await?;
        // Taken before the read, so a deadline that has passed is judged with all reports in.
        let now = self.ledger.shared.state().clock(Timestamp::now());
        let inbox = self.read().await?;
        self.excuse_hosts();
        let (mut facts, outcome) = self.admit(&inbox, now);
        self.role.preface(&mut facts, &self.ledger.shared.state(), now);
        let Plan { decisions, wake } = self.plan(&inbox, &facts, now).await?;
        if !self.role.leads() {
            return Ok(Next::AtOnce);
        }
        self.ledger.commit(now, inbox.positions(), facts, decisions).await?;
        self.role.owes_takeover = false;

        self.update_accounts().await;
        self.settle(outcome);
        let are_sent = self.ledger.send_intents().await?;
        self.ledger.keep_house(true).await?;
        let finished = inbox.reports.drained && inbox.commands.drained && self.offers.is_empty();
        Ok(if finished && are_sent { Next::By(wake) } else { Next::AtOnce })
    }

    /// Commands wait while reports are unread, as the plan that answers them does.
    async fn read(&self) -> Result<Inbox, Error> {
        let after = self.ledger.read;
        let reports = self.bus.reports(after.reports, REPORTS_PER_TICK).await?;
        let limit = if reports.drained { COMMANDS_PER_TICK } else { 0 };
        Ok(Inbox { reports, commands: self.bus.commands(after.commands, limit).await? })
    }

    async fn plan(&mut self, inbox: &Inbox, facts: &[Fact], now: Timestamp) -> Result<Plan, Error> {
        let unfit = |error| Error::Plan(Text::new(error));
        if !inbox.reports.drained {
            return follow(&self.ledger.shared.state(), facts, now).map_err(unfit);
        }
        let offered = self.offers.front().and_then(|offer| offer.release.as_ref().ok());
        if let Some(offered) =
            offered.filter(|o| facts.contains(&Fact::Release(o.release().digest)))
        {
            self.ledger.releases.store(&self.bus, offered).await?;
        }
        let releases = self.ledger.releases.load(&self.bus, facts).await?;
        plan(&self.ledger.shared.state(), facts, &releases, now).map_err(unfit)
    }
}

impl Inbox {
    fn positions(&self) -> ReadPositions {
        ReadPositions { reports: self.reports.position, commands: self.commands.position }
    }
}
