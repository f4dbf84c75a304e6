//! A pool as the command line sees it: create, open, administer, report.

pub mod status;
