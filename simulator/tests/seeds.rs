//! A few seeds, for every test run. `make simulate` runs many, on an optimised build.

use nixfleet_simulator::run;

#[test]
fn the_first_seeds_break_no_promise() {
    for seed in 0..40 {
        run(seed, false).unwrap_or_else(|violation| panic!("{violation}"));
    }
}

#[test]
fn a_seed_runs_the_same_way_twice() {
    let tally = run(7, false).unwrap();
    assert!(tally["dispatches"] > 0);
    assert_eq!(run(7, false).unwrap(), tally);
}
