//! The few rules about who is calling that the kernel leaves to a FUSE daemon.
//!
//! A request names its caller's thread and at most its user and main group: not even those once
//! idmapped mounts are allowed. The rest is read from `/proc`, and only when it matters.

use fuser::Request;
use rustix::thread::CapabilitySet;

use super::Files;
use super::idmap::{self, IdMaps};
use crate::fs::{self, CAPABILITIES, Changes, Ino, Inode, Permission, Rights};

struct Caller {
    uid: u32,
    groups: Vec<u32>,
    capabilities: CapabilitySet,
    /// Its user namespace, if not ours. Its capabilities count only for files of the ids in there.
    namespace: Option<IdMaps>,
}

impl Caller {
    fn of(request: &Request) -> Option<Caller> {
        Caller::from_proc(request).or_else(|| {
            let uid = request.uid()?;
            let capabilities = if uid == 0 { CapabilitySet::all() } else { CapabilitySet::empty() };
            Some(Caller { uid, groups: vec![request.gid()?], capabilities, namespace: None })
        })
    }

    /// Nothing if the thread is hidden from us, or acts for another, as those of the NFS server do.
    fn from_proc(request: &Request) -> Option<Caller> {
        // The name of the program is in there, and need not be text.
        let status = std::fs::read(format!("/proc/{}/status", request.pid())).ok()?;
        let status = String::from_utf8_lossy(&status);
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let ids = |name| field(name)?.split_whitespace().map(|id| id.parse().ok()).collect::<Option<Vec<u32>>>();
        // The fourth id is the one for files.
        let (uid, gid) = (*ids("Uid:")?.get(3)?, *ids("Gid:")?.get(3)?);
        let is_kernel_thread = field("VmSize:").is_none();
        if is_kernel_thread || request.uid().is_some_and(|sent| sent != uid) {
            return None;
        }
        let capabilities = CapabilitySet::from_bits_retain(u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?);
        let groups = [ids("Groups:")?, vec![gid]].concat();
        Some(Caller { uid, groups, capabilities, namespace: IdMaps::of_other_namespace(request.pid()) })
    }

    /// Like the kernel's `capable`.
    fn has(&self, capability: CapabilitySet) -> bool {
        self.capabilities.contains(capability) && self.namespace.is_none()
    }

    /// Like the kernel's `capable_wrt_inode_uidgid`.
    fn has_over(&self, capability: CapabilitySet, owner: (u32, u32)) -> bool {
        self.capabilities.contains(capability) && self.namespace.as_ref().is_none_or(|maps| maps.reach(owner))
    }
}

impl Files {
    /// Whether `rule` holds for the caller and the inode's user and group. Nothing if we cannot tell.
    /// A request does not say which mount it came through, so any that the caller has will do.
    fn holds(&self, request: &Request, inode: &Inode, rule: impl Fn(&Caller, (u32, u32)) -> bool) -> Option<bool> {
        let (caller, owner) = (Caller::of(request)?, (inode.uid, inode.gid));
        let plainly = rule(&caller, owner);
        if plainly || request.uid().is_some() {
            return Some(plainly);
        }
        let mounts = idmap::of_mounts(request.pid(), *self.device.get()?)?;
        Some(mounts.iter().filter_map(|maps| maps.apply(owner)).any(|owner| rule(&caller, owner)))
    }

    /// Like the kernel's `generic_permission`. A caller whom we cannot identify, such as the NFS server, is refused.
    pub fn permits(&self, request: &Request, rights: &Rights, permission: Permission) -> bool {
        let is_directory = rights.inode.is_directory();
        let only_looks = permission == Permission::Read || is_directory && permission == Permission::Execute;
        let can_be_overridden =
            is_directory || permission != Permission::Execute || rights.inode.permissions & 0o111 != 0;
        let rule = |caller: &Caller, owner: (u32, u32)| {
            rights.grant(permission, owner, caller.uid, &caller.groups)
                || only_looks && caller.has_over(CapabilitySet::DAC_READ_SEARCH, owner)
                || can_be_overridden && caller.has_over(CapabilitySet::DAC_OVERRIDE, owner)
        };
        self.holds(request, &rights.inode, rule) == Some(true)
    }

    /// Whether the inode keeps its setgid bit when this caller changes it. In doubt only a
    /// directory does, where the bit lets nobody run as the group.
    pub fn keeps_setgid(&self, request: &Request, inode: &Inode) -> bool {
        let is_member = |caller: &Caller, owner: (u32, u32)| {
            caller.groups.contains(&owner.1) || caller.has_over(CapabilitySet::FSETID, owner)
        };
        self.holds(request, inode, is_member).unwrap_or(inode.is_directory())
    }

    /// Whether the file stays setuid when this caller changes its bytes. Only a write says so itself.
    pub fn keeps_setuid(&self, request: &Request, ino: Ino) -> fs::Result<bool> {
        Ok(self.fs.inode(ino)?.is_setuid_or_setgid()
            && Caller::of(request).is_some_and(|caller| caller.has(CapabilitySet::FSETID)))
    }

    /// Adds to a change of attributes the clearing of setuid and setgid that goes with it.
    pub fn with_lost_privileges(&self, request: &Request, ino: Ino, mut changes: Changes) -> fs::Result<Changes> {
        // The kernel sends no change at all for `chown(-1, -1)`, and before a write that clears them.
        if !changes.drop_setuid && changes != Changes::default() {
            return Ok(changes);
        }
        let inode = self.fs.inode(ino)?;
        // Anyone may send that, so others than the owner clear setuid only by the write itself.
        let owns =
            |caller: &Caller, owner: (u32, u32)| caller.uid == owner.0 || caller.has_over(CapabilitySet::FOWNER, owner);
        changes.drop_setuid = changes.drop_setuid || self.holds(request, &inode, owns) == Some(true);
        changes.drop_setgid = inode.has_idle_setgid() && !self.keeps_setgid(request, &inode);
        Ok(changes)
    }

    /// The kernel removes a file's capabilities in anyone's name before a change that should cost
    /// them, even one that ext4 would refuse. For a stranger, we leave that to the change itself.
    pub fn remove_xattr(&self, request: &Request, ino: Ino, name: &[u8]) -> fs::Result<()> {
        if name == CAPABILITIES
            && let Some(caller) = Caller::from_proc(request)
            && !caller.capabilities.contains(CapabilitySet::SETFCAP)
            && caller.uid != self.fs.inode(ino)?.uid
        {
            return Ok(());
        }
        self.changed(self.fs.remove_xattr(ino, name))
    }

    /// In doubt the names of `trusted.*` are shown, or a backup would miss them. The kernel guards their values.
    pub fn visible_xattrs(&self, request: &Request, ino: Ino) -> fs::Result<Vec<u8>> {
        let is_trusted = |name: &Vec<u8>| name.starts_with(b"trusted.");
        let mut names = self.fs.xattr_names(ino)?;
        if names.iter().any(is_trusted)
            && Caller::of(request).is_some_and(|caller| !caller.has(CapabilitySet::SYS_ADMIN))
        {
            names.retain(|name| !is_trusted(name));
        }
        Ok(names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect())
    }
}
