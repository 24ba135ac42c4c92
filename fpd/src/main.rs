//! The `fpd` binary.

fn main() -> std::process::ExitCode {
    fpd::main()
}
