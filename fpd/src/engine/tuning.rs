//! The engine's limits, and the numbers by which it learns and matches. Those of its trade-offs are
//! in [`crate::tuning`]. Sizes are pages, unless a name says otherwise.

/// How `budget.model` is divided.
pub mod memory {
    /// For the stored jobs, which are compressed.
    pub const STORED_SHARE: f32 = 0.34;
    /// For the profiles that were unpacked last.
    pub const UNPACKED_SHARE: f32 = 0.06;
    /// For the predictors' tables, and the files that they may name.
    pub const PREDICTORS_SHARE: f32 = 0.1;
    pub const RECENT_FILES_SHARE: f32 = 0.06;
    /// For the table that finds a job by one of its files. Each of the two tables that find a file
    /// by its inode may take as much.
    pub const INDEX_SHARE: f32 = 0.02;
    /// For launches in progress. It is free the rest of the time. The profiles that their plans
    /// follow may take as much again.
    pub const LIVE_SHARE: f32 = 0.42;
    /// How much of that one launch may take.
    pub const LAUNCH_PART: f32 = 0.9;
}

/// When launches and processes end.
pub mod live {
    use std::time::Duration;

    /// How often launches and processes are checked for their end.
    pub const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

    /// A launch ends after this much silence. Once past its start-up, it also ends after this long
    /// without a new file or page. The probes end their watch by the same rule.
    pub const QUIET: Duration = Duration::from_secs(10);
    pub const START_UP: Duration = Duration::from_secs(30);
    pub const LONGEST_LAUNCH: Duration = Duration::from_mins(10);
    /// A launch that is this young when the probes wake has missed only its first few files.
    pub const PROMPT_WAKING: Duration = Duration::from_millis(50);
    /// Past this many processes, or after this much silence, the longest silent is forgotten.
    pub const MAX_PROCESSES: usize = 16_384;
    pub const PROCESS_SILENCE: Duration = Duration::from_mins(10);
    /// For how many users the last launch is remembered, and how many have a boot recorded.
    pub const MAX_USERS: usize = 1024;
    pub const BOOT_USERS: usize = 32;
    /// A new file is taken for temporary for this long, while its creator lives.
    pub const YOUTH: Duration = Duration::from_mins(1);
    /// How many new files are remembered for that.
    pub const YOUNG_FILES: usize = 4096;
    /// A routine launch is planned like any other from this many opens.
    pub const DEFERRED_OPENS: usize = 1024;
    /// How many earlier opens of a file count as often, for a loop.
    pub const OFTEN: u8 = 5;
}

/// The models that images carry.
pub mod images {
    /// One image's jobs, their children, and the memory of their profiles. These bound how
    /// long an exec takes to plan, for which all other events wait.
    pub const MAX_JOBS: usize = 256;
    pub const MAX_CHILDREN: usize = 4096;
    pub const MAX_UNPACKED_BYTES: usize = 6 << 20;
    /// Their plans may fill this much of the memory for plans, so that learned jobs keep the rest.
    pub const PLANS_PART: f32 = 0.75;
    /// The memory for all images' packed jobs.
    pub const ALL_BYTES: usize = 8 << 20;
    /// So many of the latest containers keep their image's model.
    pub const ROOTS: usize = 4096;
}

/// What a profile holds.
pub mod profile {
    /// The most entries and extents in one profile, and the most extents of one file.
    pub const MAX_ENTRIES: usize = 131_072;
    pub const MAX_EXTENTS: usize = 65_536;
    pub const MAX_FILE_EXTENTS: usize = 16_384;
    /// The longest extent, so that a launch's progress through a large file can be followed.
    pub const EXTENT_PAGES: u32 = 1024;
    /// A file's touches share one place in the order of need until the launch has used this many
    /// more pages or places. That keeps the order without a request for each page.
    pub const BURST_PAGES: u32 = 128;
    pub const BURST_PLACES: u32 = 64;
    /// How many differently started children of one program a profile holds.
    pub const CHILDREN_PER_PROGRAM: u8 = 8;
    /// A file of up to this size is read whole: one request costs the same either way.
    pub const SMALL_FILE: u32 = 16;
    /// Where launches are compared, this many pages weigh as much as one file. It does not follow the
    /// disk, so that a model has the same jobs wherever it is trained.
    pub const PAGES_PER_FILE: u32 = 64;
}

/// How a launch changes its job's profile.
pub mod learning {
    /// What a launch counts for in a recurrence, relative to the launch after it.
    pub const DECAY: f32 = 0.7;
    /// The least chance of being needed at which a small file or a lookup is requested.
    pub const WORTH_A_REQUEST: f32 = 0.35;
    /// The same for pages of a larger file, which cost more when they are not needed.
    pub const WORTH_PAGES: f32 = 0.6;
    /// The same for a file that is read at random, in which some pages recur by luck.
    pub const BEYOND_LUCK: f32 = 0.8;
    /// So many new extents, of no more than this size on average, look like random reads.
    pub const SCATTERED_EXTENTS: usize = 128;
    pub const SCATTERED_PAGES: u32 = 4;
    /// More pages than this are large: too many to risk on a guess.
    pub const LARGE: u32 = 256;
    /// The share of their files that a launch and a job must have in common to be merged: for the
    /// same command line, for one that fits the job, where none is known, and for another one.
    pub const SAME_COMMAND: f32 = 0.6;
    pub const FITTING_COMMAND: f32 = 0.8;
    pub const UNKNOWN_COMMAND: f32 = 0.85;
    pub const OTHER_COMMAND: f32 = 0.9;
    /// The same after an upgrade, which is a new executable or this many replaced files.
    pub const UPGRADED: f32 = 0.3;
    pub const UPGRADE_FILES: usize = 3;
    /// A launch that needs less than this share of a job's waiting is a lighter job of its own.
    pub const LEAST_USE: f32 = 0.5;
    /// Two command lines with the same files are still two jobs if the program's pages that only one
    /// of them uses cost this share of the waiting, and at least so many requests.
    pub const OTHER_PART: f32 = 0.05;
    pub const OTHER_PART_WAITS: f32 = 16.0;
    /// So many files that arguments named do not count as a difference.
    pub const FREE_INPUTS: usize = 8;
    /// What a job's weight keeps when a launch with its command line turns out to be another job.
    pub const FADE: f32 = 0.85;
    /// The same, when the launch took other large files. After one such launch neither job is planned
    /// at the exec, and after two in a row the new one is.
    pub const DISPLACED: f32 = 0.5;
    pub const MAX_WEIGHT: f32 = 8.0;
    /// The weight of a job that is only part of another, or was never seen whole.
    pub const LOW_WEIGHT: f32 = 0.1;
    /// The weight of a job that a newer version has replaced. It is so low that many old versions
    /// together do not rival the current one.
    pub const LEAST_WEIGHT: f32 = 0.001;
    /// What a file that a launch shares with a replaced job counts for, so that the current version
    /// wins a tie.
    pub const SUPERSEDED_LIKENESS: f32 = 0.9;
}

/// Which jobs stay, and which are warmed in idle time.
pub mod retention {
    use std::time::Duration;

    /// A job's worth halves with each such time without a launch, and so does its chance of one.
    pub const WORTH_HALF_LIFE: Duration = Duration::from_hours(14 * 24);
    pub const CHANCE_HALF_LIFE: Duration = Duration::from_hours(3 * 24);
    /// Launches past this many add nothing to either.
    pub const HABIT: u32 = 32;
    /// The share of a user's memory that jobs with a single launch may take from the others.
    pub const PROBATION_SHARE: f32 = 0.25;
    /// The share of all memory that boots may pin.
    pub const BOOT_SHARE: f32 = 0.5;
    /// A full model is cut to this share, so that it is not ranked again at each launch.
    pub const TRIM_TO: f32 = 0.9;
    /// The most jobs of one program name. Each of its execs scores them all.
    pub const MAX_FAMILY: usize = 4096;
    /// How many of those one user may have on probation, and how many as episodes.
    pub const MAX_NEWCOMERS: usize = 2048;
    pub const MAX_EPISODES: usize = 16;
    /// Past any of these, one in so many goes at once, so that they are not ranked again at each launch.
    pub const FAMILY_TRIM: usize = 16;
    /// How much likelier a job is that has followed its user's latest launch before.
    pub const SEQUEL: f32 = 4.0;
    pub const MAX_LIKELY: usize = 256;
    /// Past this many pages, idle time leaves out what a job reads from end to end, as a backup or a
    /// search does. It would push out what other jobs need, and the launch's own plan streams it well.
    pub const BULK_PAGES: u64 = 8192;
}

/// Which job a launch is. Scores are natural logarithms of odds.
pub mod matching {
    pub const MAX_HYPOTHESES: usize = 8;
    /// Handicaps at the exec, for a job that differs from the launch in this.
    pub const OTHER_NAME: f32 = 3.0;
    pub const OTHER_ARGUMENTS: f32 = 2.5;
    pub const OTHER_VERSION: f32 = 2.5;
    pub const OTHER_PATH: f32 = 1.5;
    pub const OTHER_LAUNCHER: f32 = 1.5;
    pub const OTHER_USER: f32 = 1.5;
    pub const OTHER_FOLDER: f32 = 0.5;
    pub const CUT_SHORT: f32 = 2.5;
    /// The advantage of a job that has always had exactly these arguments, over one that has had them
    /// among others. It outweighs any difference in how often the two were launched.
    pub const EXACT_ARGUMENTS: f32 = 1.25;
    /// The further handicap for lacking an argument that the job always had. What a job with a
    /// single launch had is less sure, so its arguments share this between them.
    pub const MISSING_ARGUMENT: f32 = 3.0;
    /// An argument that named a file is this much likelier to vary.
    pub const INPUT_VARIES: f32 = 4.0;
    /// Below this handicap for arguments, a command line fits the job.
    pub const FITS: f32 = 0.75;
    /// What a job loses for each of the launch's files that it lacks.
    pub const MISS: f32 = 2.5;
    /// What the hypothesis of a new job loses for each file that a known job has.
    pub const HIT: f32 = 0.5;
    /// What it loses instead while it leads, so that a plan soon resumes after a few strange files.
    pub const COMEBACK: f32 = 1.25;
    /// How far behind the best job it starts.
    pub const NEW_JOB_START: f32 = 1.5;
    /// It falls no further behind than this floor, so that a few strange files end a plan.
    pub const NEW_JOB_FLOOR: f32 = 3.0;
    /// The floor sinks by this much for each known file, down to `LOWEST_FLOOR`.
    pub const FLOOR_PER_HIT: f32 = 1.0 / 16.0;
    pub const LOWEST_FLOOR: f32 = 20.0;
    /// A job falls no further behind the best than this, so that it can catch up.
    pub const HYPOTHESIS_FLOOR: f32 = 6.0;
    /// A job that is found by one of its files starts this far behind the hypothesis of a new job.
    pub const JOINING: f32 = 1.0;
    /// So many unknown files that arguments named are no evidence against any job.
    pub const FREE_INPUTS: u32 = 2;
    /// How often one launch's profile is searched for a folder that has moved.
    pub const MOVE_SEARCHES: u32 = 8;
    /// A share that moves by this much calls for a new plan.
    pub const SHIFT: f32 = 0.15;
}

/// What is requested.
pub mod plan {
    /// The most pages in one request, so that workers share a large file and can drop its rest.
    pub const REQUEST_PAGES: u32 = 256;
    /// How far a plan runs ahead of its launch, until the daemon says.
    pub const WINDOW_BYTES: u64 = 1 << 30;
    pub const LEAST_WINDOW_BYTES: u64 = 8 << 20;
    /// A plan goes on once its launch has used this share of the window.
    pub const REFILL: f32 = 0.25;
    /// A plan that turns to a job before it has had this many files starts at that job's beginning.
    pub const EARLY_HITS: u32 = 128;
    /// How often a launch's plan may start over. Each time goes through a whole window.
    pub const MAX_RESTARTS: u32 = 48;
    /// How many entries that are too unlikely one pass may skip, which bounds an event's cost.
    pub const MAX_DOUBTFUL: u32 = 2048;
    /// For so many files a launch remembers when it last opened or voted for them.
    pub const FRESH_FILES: usize = 2048;
    /// The predictors are rebuilt from at most this many references, the most recent ones.
    pub const TRAINING: usize = 32_768;
}
