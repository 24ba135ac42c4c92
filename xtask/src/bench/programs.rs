//! The programs that are launched. Their sources are in `jobs/`.

use clap::ValueEnum;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Program {
    /// Python with pandas
    Pandas,
    /// Python with Jinja, YAML and Requests
    Deploy,
    /// make, gcc, g++, as and ld
    Compile,
    Node,
    Java,
    Gdb,
    /// A Python script that fpd was not trained on
    Unseen,
}

impl Program {
    /// These are always learned together, whichever of them are measured.
    pub const TRAINED: [Self; 6] =
        [Self::Pandas, Self::Deploy, Self::Compile, Self::Node, Self::Java, Self::Gdb];

    pub fn title(self) -> &'static str {
        match self {
            Self::Pandas => "Python, pandas",
            Self::Deploy => "Python, Requests",
            Self::Compile => "make, g++",
            Self::Node => "Node.js",
            Self::Java => "Java",
            Self::Gdb => "gdb",
            Self::Unseen => "Python, unseen",
        }
    }

    pub fn words(self) -> &'static [&'static str] {
        match self {
            Self::Pandas => &["/usr/bin/python3", "/opt/jobs/table.py"],
            Self::Deploy => &["/usr/bin/python3", "/opt/jobs/deploy.py"],
            Self::Compile => &["/usr/bin/make", "-Bsj2", "-C", "/opt/jobs"],
            Self::Node => &["/usr/bin/node", "/opt/jobs/digest.js"],
            Self::Java => &["/usr/bin/java", "-cp", "/opt/jobs", "Report"],
            Self::Gdb => {
                &["/usr/bin/gdb", "-batch", "-ex", "disassemble main", "/opt/jobs/program"]
            }
            Self::Unseen => &["/usr/bin/python3", "/opt/jobs/unseen.py"],
        }
    }
}

/// A warm parallel build.
pub const BUILD: &[&str] = &["/usr/bin/make", "-Bsj2", "-C", "/opt/jobs", "many"];

/// The files of `/opt/jobs`.
pub const JOBS: &[(&str, &str)] = &[
    ("Makefile", include_str!("jobs/Makefile")),
    ("Report.java", include_str!("jobs/Report.java")),
    ("deploy.py", include_str!("jobs/deploy.py")),
    ("digest.js", include_str!("jobs/digest.js")),
    ("linger.c", include_str!("jobs/linger.c")),
    ("main.cpp", include_str!("jobs/main.cpp")),
    ("table.py", include_str!("jobs/table.py")),
    ("unit.c", include_str!("jobs/unit.c")),
    ("unseen.py", include_str!("jobs/unseen.py")),
];
