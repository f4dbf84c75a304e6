fn main() -> std::process::ExitCode {
    plyfs::run_command_line()
}
