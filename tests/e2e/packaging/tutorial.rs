//! The manual: the tutorial's own commands, and the links between its pages.

use std::{fs, net::TcpListener, path::Path};

use crate::{
    harness::{Sandbox, wait_until},
    signing::flake,
};

/// The shell blocks under one heading of the tutorial.
fn commands(heading: &str) -> String {
    let page = fs::read_to_string(Sandbox::repository().join("docs/first-fleet.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let blocks = section.split("```sh\n").skip(1);
    blocks.map(|block| block.split_once("```").unwrap().0).collect()
}

#[test]
fn the_tutorial_rolls_out_fails_and_recovers_on_one_machine() {
    let sandbox = Sandbox::new();
    // No other test listens on this loopback address, so the port stays free.
    let address = format!("127.0.{}.{}:0", fastrand::u8(1..), fastrand::u8(1..255));
    let address = TcpListener::bind(address).unwrap().local_addr().unwrap();
    let script = commands("On one machine").replace("127.0.0.1:4222", &address.to_string());
    let run = sandbox.shell(&script).ok();
    run.prints("web-02 was not given stable@broken").prints("web-01/live:v1\nweb-02/live:v1\n");
    sandbox.shell("cat first-fleet/web-0*/live").ok().prints("v2\nv2\n");
    wait_until("its processes to end", || sandbox.running().is_empty());
}

#[test]
fn the_tutorial_starts_a_fleet_in_a_flake() {
    let sandbox = flake::flake();
    let run = sandbox.shell(&format!("cd work\n{}", commands("From your flake"))).ok();
    run.prints("It reaches 2 of 2 hosts");
    let pushed = sandbox.shell("git -C origin.git ls-tree -r --name-only main").ok();
    assert!(pushed.stdout.contains("trust.json") && !pushed.stdout.contains(".key"));
}

fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let kept = heading.trim().chars().filter(|c| c.is_alphanumeric() || " -_".contains(*c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    let text = fs::read_to_string(page).unwrap();
    let headings = text.lines().filter(|line| line.starts_with('#'));
    headings.map(|line| anchor(line.trim_start_matches('#'))).collect()
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let root = Sandbox::repository();
    let readme = fs::read_to_string(root.join("README.md")).unwrap();
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let mut faults = Vec::new();
    for page in pages.chain(["README.md", "CONTRIBUTING.md"].map(|name| root.join(name))) {
        let name = page.strip_prefix(root).unwrap().display().to_string();
        if name != "README.md" && !readme.contains(&format!("]({name})")) {
            faults.push(format!("the README does not list {name}"));
        }
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !target.exists() || !(anchor.is_empty() || anchors(&target).contains(&anchor.into()))
            {
                faults.push(format!("{name} links to {link}"));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
