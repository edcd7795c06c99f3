//! Checks the engine's layering: a top-level module may use only the modules on lower floors.

use std::fs;
use std::path::{Path, PathBuf};

/// The modules on each floor, lowest first. Modules on the same floor may not use each other.
const FLOORS: [&[&str]; 5] =
    [&["compute"], &["graph"], &["cell_model"], &["embedding"], &["mapping", "analysis"]];

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

#[test]
fn imports_run_one_way() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (floor, stages) in FLOORS.into_iter().enumerate() {
        for stage in stages {
            for path in files_in(&root.join(stage)) {
                let source = fs::read_to_string(&path).unwrap();
                for other in FLOORS[floor..].concat().into_iter().filter(|other| other != stage) {
                    assert!(!source.contains(&format!("{other}::")), "{path:?} uses {other}");
                }
            }
        }
    }
}
