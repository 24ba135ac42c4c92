//! The programs that are launched. Their sources are in `jobs/`.

use clap::ValueEnum;
use serde::Serialize;

pub const PYTHON: &str = "/usr/bin/python3";
/// The one that has PyTorch.
pub const CONDA_PYTHON: &str = "/opt/ml/bin/python";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Program {
    /// python3 -c 'import pandas'
    Pandas,
    /// Python with Jinja, YAML and Requests
    Deploy,
    /// make, gcc, g++, as and ld
    Compile,
    Node,
    Java,
    Gdb,
    /// LibreOffice converts a document
    Office,
    /// PyTorch and transformers load a language model and answer once
    Torch,
    /// A Python script that fpd was not trained on
    Unseen,
}

impl Program {
    /// These are always learned together, whichever of them are measured.
    pub const TRAINED: [Self; 8] = [
        Self::Pandas,
        Self::Deploy,
        Self::Compile,
        Self::Node,
        Self::Java,
        Self::Gdb,
        Self::Office,
        Self::Torch,
    ];

    pub fn title(self) -> &'static str {
        match self {
            Self::Pandas => "pandas",
            Self::Deploy => "Requests",
            Self::Compile => "make, g++",
            Self::Node => "Node.js",
            Self::Java => "Java",
            Self::Gdb => "gdb",
            Self::Office => "LibreOffice",
            Self::Torch => "PyTorch",
            Self::Unseen => "Unseen script",
        }
    }

    pub fn words(self) -> &'static [&'static str] {
        match self {
            Self::Pandas => &[PYTHON, "-c", "import pandas"],
            Self::Deploy => &[PYTHON, "/opt/jobs/deploy.py"],
            Self::Compile => &["/usr/bin/make", "-Bsj2", "-C", "/opt/jobs"],
            Self::Node => &["/usr/bin/node", "/opt/jobs/digest.js"],
            Self::Java => &["/usr/bin/java", "-cp", "/opt/jobs", "Report"],
            Self::Gdb => {
                &["/usr/bin/gdb", "-batch", "-ex", "disassemble main", "/opt/jobs/program"]
            }
            Self::Office => &[
                "/usr/bin/soffice",
                "--convert-to",
                "pdf",
                "--outdir",
                "/tmp",
                "/opt/jobs/letter.docx",
            ],
            Self::Torch => &[CONDA_PYTHON, "/opt/jobs/generate.py"],
            Self::Unseen => &[PYTHON, "/opt/jobs/unseen.py"],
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
    ("generate.py", include_str!("jobs/generate.py")),
    ("letter.html", include_str!("jobs/letter.html")),
    ("linger.c", include_str!("jobs/linger.c")),
    ("main.cpp", include_str!("jobs/main.cpp")),
    ("unit.c", include_str!("jobs/unit.c")),
    ("unseen.py", include_str!("jobs/unseen.py")),
];
