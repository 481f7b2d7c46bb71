//! The `seqadj` program. It uses only what the library makes public.

mod cli;

fn main() -> std::process::ExitCode {
    cli::main()
}
