//! The defaults in `docs/reference/configuration.md` are the real ones.

use std::process::Command;

#[test]
fn each_default_on_the_page_is_the_shipped_files() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/reference/configuration.md");
    let page = std::fs::read_to_string(path).unwrap();
    let shipped = Command::new(env!("CARGO_BIN_EXE_fpd")).args(["config", "default"]).output();
    let shipped = String::from_utf8(shipped.unwrap().stdout).unwrap();

    let mut checked = 0;
    for row in page.lines() {
        if let ["| ", key, " | ", default, rest, ..] = *row.split('`').collect::<Vec<_>>()
            && rest.starts_with(" | ")
        {
            assert!(shipped.contains(&format!("\n#{key} = {default}\n")), "{row}");
            checked += 1;
        }
    }
    assert!(checked >= 20, "only {checked} defaults were found");
}
