//! The token bucket behind every rate limit.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use crate::clock::Moment;

#[derive(Clone, Copy)]
pub struct Rate {
    pub per_second: f64,
    /// The most that can be saved up.
    pub burst: f64,
}

/// It may be overdrawn, so that a request larger than the burst still gets its turn.
pub struct TokenBucket {
    tokens: f64,
    refilled: Moment,
}

impl TokenBucket {
    pub fn full(rate: Rate, now: Moment) -> Self {
        Self { tokens: rate.burst, refilled: now }
    }

    /// Negative while it is overdrawn.
    pub fn balance(&mut self, rate: Rate, now: Moment) -> f64 {
        let earned = (now - self.refilled).as_secs_f64() * rate.per_second;
        self.tokens = rate.burst.min(self.tokens + earned);
        self.refilled = self.refilled.max(now);
        self.tokens
    }

    /// How long it stays overdrawn, if it is.
    pub fn debt(&mut self, rate: Rate, now: Moment) -> Option<Duration> {
        let owed = -self.balance(rate, now);
        (owed > 0.0)
            .then(|| Duration::try_from_secs_f64(owed / rate.per_second).unwrap_or(Duration::MAX))
    }

    pub fn take(&mut self, tokens: f64) {
        self.tokens -= tokens;
    }

    pub fn give_back(&mut self, tokens: f64) {
        self.tokens += tokens;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_debt_is_paid_off_at_the_rate_and_savings_stop_at_the_burst() {
        let rate = Rate { per_second: 100.0, burst: 10.0 };
        let now = Moment::from_nanos(1 << 60);
        let mut bucket = TokenBucket::full(rate, now);
        bucket.take(60.0);
        assert_eq!(bucket.debt(rate, now), Some(Duration::from_millis(500)));
        assert_eq!(bucket.debt(rate, now + Duration::from_millis(500)), None);
        assert_eq!(bucket.balance(rate, now + Duration::from_secs(60)), 10.0);
    }
}
