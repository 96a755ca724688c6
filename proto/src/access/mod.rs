//! Who gets in: enrolment, anomalies, and the logins that follow from a release.

mod anomaly;
mod enrolment;
mod logins;

pub use self::{
    anomaly::{Anomaly, AnomalyPolicy},
    enrolment::{Application, Enrolment, EnrolmentRequest, NotAToken, Progress, Standing, Token},
    logins::{Logins, Security, Sender},
};
