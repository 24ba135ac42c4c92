//! Success rates, learned online.

/// How often a kind of prediction came true: the mean at first, then a moving average.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    value: f32,
    trials: f32,
}

impl Rate {
    /// How many trials the starting value counts for.
    const PRIOR: f32 = 4.0;
    /// About how many trials are remembered.
    const WINDOW: f32 = 512.0;

    pub const fn starting_at(value: f32) -> Self {
        Self { value, trials: Self::PRIOR }
    }

    pub fn record(&mut self, success: bool) {
        self.trials = (self.trials + 1.0).min(Self::WINDOW);
        self.value += (f32::from(u8::from(success)) - self.value) / self.trials;
        // A long run of failures would end in subnormal numbers, which are slow.
        self.value = self.value.max(1e-6);
    }

    pub fn get(self) -> f32 {
        self.value
    }
}

/// A rate for each small count, such as the length of a run. Larger counts share the last.
#[derive(Clone, Debug)]
pub struct Rates([Rate; 8]);

impl Default for Rates {
    fn default() -> Self {
        Self([Rate::starting_at(0.5); 8])
    }
}

impl Rates {
    pub fn record(&mut self, count: usize, success: bool) {
        self.0[count.min(7)].record(success);
    }

    pub fn get(&self, count: usize) -> f32 {
        self.0[count.min(7)].get()
    }
}
