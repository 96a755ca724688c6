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

/// Rare stories, which the first seeds do not tell.
#[test]
fn the_seeds_of_rare_stories_break_no_promise() {
    let stories = [
        (52098, "a wave's only host is excused, and staged to go back"),
        (57420, "a wiped agent continues its count from an old intent"),
        (58536, "a revert is undone and ordered again, to a closure with no probes"),
    ];
    for (seed, story) in stories {
        run(seed, false).unwrap_or_else(|violation| panic!("{story}: {violation}"));
    }
}
