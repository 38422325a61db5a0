fn main() -> std::process::ExitCode {
    isis_xdp::main()
}
