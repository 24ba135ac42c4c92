//! The requests that need only a model, and so also work on that of a stopped daemon.

use anyhow::{Result, bail, ensure};
use foldhash::HashMap;
use serde_json::value::{RawValue, to_raw_value};

use crate::clock::now;
use crate::daemon::core::Core;
use crate::daemon::socket::protocol::{Progress, Request, Warming};
use crate::engine::{Explanation, Need, PageSet, Purpose, Selection};
use crate::prefetch::Budget;

impl Core {
    pub fn answer_from_model(&mut self, request: &Request, peer: u32) -> Result<Box<RawValue>> {
        Ok(match request {
            Request::Explain(selection) => to_raw_value(&self.explain(selection, peer))?,
            Request::Warm(selection) => to_raw_value(&self.warm(selection)?)?,
            Request::Progress => {
                let queued = self.prefetcher.queued_for(Purpose::Manual);
                self.collect();
                to_raw_value(&Progress {
                    queued,
                    read_bytes: self.manual_bytes,
                    skipped: self.prefetcher.skipped(),
                })?
            }
            Request::Forget(selection) => {
                to_raw_value(&self.with_engine(now(), |engine, out| engine.forget(selection, out)))?
            }
            _ => bail!("that needs a running daemon"),
        })
    }

    pub fn explain(&self, selection: &Selection, peer: u32) -> Explanation {
        self.engine.explain(&self.engine.select(selection), (peer != 0).then_some(peer))
    }

    fn warm(&mut self, selection: &Selection) -> Result<Warming> {
        ensure!(!self.config.dry_run, "this is a dry run, which reads nothing");
        self.check_guard();
        if let Some(reason) = self.guard.paused() {
            bail!("prefetching is paused: {reason}");
        }
        let jobs = self.engine.select(selection);
        let batches = self.engine.warm(&jobs, Purpose::Manual, self.config.launch_bytes());
        let (mut requests, mut files) = (0, HashMap::<_, PageSet>::default());
        for request in batches.iter().flat_map(|batch| &batch.requests) {
            requests += 1;
            if let Need::Pages { pages, .. } = &request.need {
                files.entry(request.file).or_default().add(pages);
            }
        }
        let bytes = files.values().map(PageSet::bytes).sum();
        let warming = Warming { runs: jobs.len(), requests, files: files.len(), bytes };
        let budget = Budget::new(self.config.launch_bytes());
        batches.into_iter().for_each(|batch| self.submit(batch, budget.clone()));
        Ok(warming)
    }
}
