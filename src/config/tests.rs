#[test]
fn the_examples_load() {
    for name in ["plant", "single", "dry-run"] {
        let path = format!("{}/examples/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        assert!(!super::load(path.as_ref()).unwrap().plan.outputs.is_empty());
    }
}
