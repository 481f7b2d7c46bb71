//! The entry point of the `seqadj` program, whose code is in the library's `cli` module.

/// The daemon often allocates on one thread and frees on another, which mimalloc does faster than the
/// system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    seqadj::run_program()
}
