//! The requests that need only a model, and so also work on that of a stopped daemon.

use anyhow::{Result, bail, ensure};
use foldhash::HashSet;
use serde_json::{Value, to_value};

use super::core::Core;
use super::socket::protocol::{Progress, Request, Warming};
use crate::engine::{Need, Purpose, Selection};
use crate::probe::now;

impl Core {
    pub fn obey(&mut self, request: &Request) -> Result<Value> {
        Ok(match request {
            Request::Explain(selection) => {
                to_value(self.engine.explain(&self.engine.select(selection)))?
            }
            Request::Warm(selection) => to_value(self.warm(selection)?)?,
            Request::Progress => {
                let queued = self.prefetcher.queued_for(Purpose::Manual);
                self.collect();
                to_value(Progress {
                    queued,
                    read_bytes: self.manual_bytes,
                    skipped: self.prefetcher.skipped(),
                })?
            }
            Request::Forget(selection) => {
                self.with_engine(now(), |engine, out| engine.forget(selection, out)).into()
            }
            _ => bail!("that needs a running daemon"),
        })
    }

    fn warm(&mut self, selection: &Selection) -> Result<Warming> {
        ensure!(!self.config.dry_run, "this is a dry run, which reads nothing");
        self.check_guard();
        if let Some(reason) = self.guard.paused() {
            bail!("prefetching is paused: {reason}");
        }
        let runs = self.engine.select(selection);
        let batches = self.engine.warm(&runs, Purpose::Manual, self.config.budget.per_launch.0);
        let requests = || batches.iter().flat_map(|batch| &batch.requests);
        let read = requests().filter(|request| matches!(request.need, Need::Pages { .. }));
        let warming = Warming {
            runs: runs.len(),
            requests: requests().count() as u64,
            files: read.map(|request| request.file).collect::<HashSet<_>>().len(),
            bytes: requests().map(|request| request.need.bytes()).sum(),
        };
        batches.into_iter().for_each(|batch| self.submit(batch));
        Ok(warming)
    }
}
