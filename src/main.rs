//! The `plantwd` command. All of it is in the library, where the fuzz targets can reach it too.

fn main() -> std::process::ExitCode {
    plantwd::main()
}
