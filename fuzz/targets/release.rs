//! Of all bundles, only the one that was signed verifies.
#![no_main]

use nixfleet_fuzz::{NOW, RELEASE, TRUST, sow};
use nixfleet_manifests::{ReleaseFiles, VerifiedRelease};
use nixfleet_proto::plan::Release;

libfuzzer_sys::fuzz_target!(init: sow("release", [RELEASE.files().to_bundle()]), |bytes: &[u8]| {
    let Ok(files) = ReleaseFiles::from_bundle(bytes) else { return };
    // This goes on behind the signatures.
    let _ = files.preview();
    if let Ok(verified) = VerifiedRelease::verify(files, &TRUST, NOW) {
        // Spacing is not signed, so the digest may differ.
        let (signed, found) = (RELEASE.release(), Release::clone(verified.release()));
        assert_eq!(Release { digest: signed.digest, ..found }, **signed);
    }
});
