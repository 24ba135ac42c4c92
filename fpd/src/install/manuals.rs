//! Man pages and shell completions, generated from the command line's own definition.

use std::io;
use std::path::PathBuf;

use clap::Command;
use clap::builder::Resettable;
use clap_complete::Shell;
use clap_mangen::Man;
use roff::{Roff, bold, roman};

use super::{CONFIG, STATE, config_page};

/// The sections that end `fpd(1)`. Each is a list of terms with their descriptions.
const CLOSING_SECTIONS: [(&str, &[(&str, &str)]); 4] = [
    (
        "EXAMPLES",
        &[
            (
                "fpd try -- python3 -c 'import asyncio'",
                "Time a command cold, prefetched and warm, with nothing installed.",
            ),
            (
                "fpd try --ready-port 8080 -- ./server",
                "The same for a server, up to when it listens.",
            ),
            ("sudo fpd install", "Start the service, now and at every boot."),
            ("fpd status", "See whether it helps, and what it costs."),
            (
                "fpd record -o build.fpd -- make && fpd replay build.fpd",
                "Record a command, and score the predictors on its trace.",
            ),
        ],
    ),
    (
        "FILES",
        &[
            (CONFIG, "The configuration, which is optional."),
            (STATE, "The model. Only root can read it."),
            ("/run/fpd/fpd.sock", "The socket through which commands reach the daemon."),
        ],
    ),
    (
        "EXIT STATUS",
        &[("0", "Done."), ("1", "Failed. The reason is on standard error."), ("2", "Wrong usage.")],
    ),
    ("SEE ALSO", &[("fpd.toml(5)", "Every key of the configuration, with its default.")]),
];

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/fpd"),
    (Shell::Zsh, "zsh/site-functions/_fpd"),
    (Shell::Fish, "fish/vendor_completions.d/fpd.fish"),
];

pub struct Manual {
    /// Below a `share` folder.
    pub path: PathBuf,
    pub text: Vec<u8>,
}

/// A man page for each command that `--help` lists, one for the configuration, and a completion
/// file for each shell.
pub fn generate(cli: &Command) -> io::Result<Vec<Manual>> {
    let mut cli = without_hidden(cli);
    cli.build();
    let mut manuals = Vec::new();
    let source = format!("fpd {}", cli.get_version().unwrap_or_default());
    add_pages(&cli, &source, &mut manuals)?;
    // The first page is the program's own.
    manuals[0].text.extend(closing_sections().into_bytes());
    let text = config_page::render(&source).into_bytes();
    manuals.push(Manual { path: "man/man5/fpd.toml.5".into(), text });
    for (shell, path) in COMPLETIONS {
        let mut text = Vec::new();
        clap_complete::generate(shell, &mut cli, "fpd", &mut text);
        manuals.push(Manual { path: path.into(), text });
    }
    Ok(manuals)
}

fn closing_sections() -> String {
    let mut page = Roff::new();
    for (heading, entries) in CLOSING_SECTIONS {
        page.control("SH", [heading]);
        for &(term, description) in entries {
            page.control("TP", []).text([bold(term)]).text([roman(description)]);
        }
    }
    page.render()
}

/// clap_complete offers hidden commands too, and clap cannot remove one.
fn without_hidden(cli: &Command) -> Command {
    Command::new("fpd")
        .version(env!("CARGO_PKG_VERSION"))
        .about(cli.get_about().cloned().unwrap_or_default())
        .long_about(cli.get_long_about().cloned().map_or(Resettable::Reset, Resettable::Value))
        .after_help(cli.get_after_help().cloned().map_or(Resettable::Reset, Resettable::Value))
        .args(cli.get_arguments())
        .subcommands(cli.get_subcommands().filter(|command| !command.is_hide_set()))
        .subcommand_required(true)
        .disable_help_subcommand(true)
}

fn add_pages(command: &Command, source: &str, manuals: &mut Vec<Manual>) -> io::Result<()> {
    let page = Man::new(command.clone()).source(source);
    let mut text = Vec::new();
    page.render(&mut text)?;
    manuals.push(Manual { path: PathBuf::from("man/man1").join(page.get_filename()), text });
    command.get_subcommands().try_for_each(|command| add_pages(command, source, manuals))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_programs_page_has_examples_and_files_and_the_configuration_has_its_own() {
        let manuals = generate(&Command::new("fpd")).unwrap();

        let page = String::from_utf8_lossy(&manuals[0].text);
        assert!([".SH EXAMPLES", ".SH FILES", CONFIG].iter().all(|it| page.contains(it)), "{page}");
        assert!(manuals.iter().any(|manual| manual.path == *"man/man5/fpd.toml.5"));
    }

    #[test]
    fn nested_commands_are_documented_and_hidden_ones_are_not() {
        let cli = Command::new("fpd")
            .subcommand(Command::new("model").subcommand(Command::new("export")))
            .subcommand(Command::new("secret").hide(true));

        let manuals = generate(&cli).unwrap();

        let pages = manuals.iter().filter_map(|manual| manual.path.strip_prefix("man/man1").ok());
        let pages: Vec<_> = pages.filter_map(|page| page.to_str()).collect();
        assert_eq!(pages, ["fpd.1", "fpd-model.1", "fpd-model-export.1"]);
        for manual in &manuals {
            let text = String::from_utf8_lossy(&manual.text);
            assert!(text.contains("model") && !text.contains("secret"), "{text}");
        }
    }
}
