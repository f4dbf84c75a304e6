//! `plyfs snapshot`, and the folder that shows them.
