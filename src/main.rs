fn main() -> std::process::ExitCode {
    proxy_sidecar::main(std::env::args_os())
}
