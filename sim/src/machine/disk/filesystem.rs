//! The calls that a node makes on the disk of its host.

use std::{
    ffi::{OsStr, OsString},
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use neap_server::simulation::{Disk, Engine, File, Lock, Open};
use neap_suite::fault::Operation::{ChangeName, FlushEngine, Sync, SyncDirectory, Write};
use parking_lot::Mutex;

use super::{
    CAPACITY_BYTES, check_alive, contents::Contents, operate, records::Records, tree::Inode, with,
};
use crate::machine::scheduler;

pub(in crate::machine) struct Filesystem;

fn find(path: &Path) -> io::Result<Inode> {
    check_alive()?;
    with(scheduler::current(), |disk| disk.root.clone()).find(path)
}

fn name_of(path: &Path) -> &OsStr {
    path.file_name().expect("it is not the root")
}

/// Puts `inode` at `path`, or with `None` removes what is there. `also_removed` goes in the same step.
fn link(path: &Path, inode: Option<Inode>, also_removed: Option<&OsStr>) -> io::Result<()> {
    let parent = find(path.parent().expect("it is not the root"))?.as_directory()?;
    operate(ChangeName, path.as_os_str().as_encoded_bytes(), |fails| {
        if !fails {
            parent.lock().change(|names| {
                names.remove(also_removed.unwrap_or(name_of(path)));
                names.extend(inode.map(|inode| (name_of(path).into(), inode)));
            });
        }
        Ok(())
    })
}

fn find_or_create(path: &Path, new: Inode) -> io::Result<Inode> {
    match find(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            link(path, Some(new.clone()), None).map(|()| new)
        }
        found => found,
    }
}

fn contents_of(inode: Inode) -> io::Result<Arc<Mutex<Contents>>> {
    match inode {
        Inode::File(contents) => Ok(contents),
        _ => Err(io::ErrorKind::IsADirectory.into()),
    }
}

impl Disk for Filesystem {
    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn File>> {
        let file = OpenFile(contents_of(match how {
            Open::Existing => find(path)?,
            Open::Create | Open::Truncate => find_or_create(path, Inode::File(Arc::default()))?,
        })?);
        if how == Open::Truncate && file.length()? > 0 {
            file.set_len(0)?;
        }
        Ok(Box::new(file))
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        Ok(contents_of(find(path)?)?.lock().cached.clone())
    }

    fn exists(&self, path: &Path) -> bool {
        find(path).is_ok()
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        let mut names: Vec<_> = find(dir)?.as_directory()?.lock().names.keys().cloned().collect();
        rand::seq::SliceRandom::shuffle(&mut names[..], &mut rand::rng());
        Ok(names)
    }

    fn create_dir_all(&self, dir: &Path) -> io::Result<()> {
        let mut path = PathBuf::new();
        dir.components().try_for_each(|component| {
            path.push(component);
            find_or_create(&path, Inode::directory()).map(drop)
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        assert_eq!(from.parent(), to.parent());
        link(to, Some(find(from)?), Some(name_of(from)))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        find(path).and_then(|_| link(path, None, None))
    }

    fn remove_dir_all(&self, dir: &Path) -> io::Result<()> {
        for name in self.list(dir).unwrap_or_default() {
            self.remove_dir_all(&dir.join(name))?;
        }
        self.remove_file(dir)
    }

    fn sync(&self, path: &Path) -> io::Result<()> {
        match find(path)? {
            Inode::File(contents) => OpenFile(contents).sync_all(),
            Inode::Engine(_) => Ok(()),
            Inode::Directory(directory) => operate(SyncDirectory, &[], |fails| {
                if !fails {
                    directory.lock().sync();
                }
                Ok(())
            }),
        }
    }

    /// A host has one process at a time.
    fn lock(&self, dir: &Path) -> io::Result<Lock> {
        find(dir).map(|_| Box::new(()) as Lock)
    }

    fn used_bytes(&self, dir: &Path) -> u64 {
        find(dir).map_or(0, |inode| inode.used_bytes())
    }

    fn free_and_total_bytes(&self, _: &Path) -> io::Result<(u64, u64)> {
        Ok((with(scheduler::current(), |disk| disk.free_bytes()), CAPACITY_BYTES))
    }
}

struct OpenFile(Arc<Mutex<Contents>>);

impl File for OpenFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.lock().cached.len() as u64)
    }

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        check_alive()?;
        let contents = self.0.lock();
        let found = contents.cached.get(offset as usize..offset as usize + bytes.len());
        found.map(|found| bytes.copy_from_slice(found)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        operate(Write, bytes, |fails| {
            let written = if fails { rand::random_range(0..=bytes.len()) } else { bytes.len() };
            if written > 0 {
                self.0.lock().write(offset as usize, &bytes[..written]);
            }
            Ok(())
        })
    }

    fn set_len(&self, bytes: u64) -> io::Result<()> {
        operate(Write, &bytes.to_le_bytes(), |fails| {
            if !fails {
                let mut contents = self.0.lock();
                contents.set_length(bytes as usize);
                contents.reserved_bytes = 0;
            }
            Ok(())
        })
    }

    fn sync_data(&self) -> io::Result<()> {
        operate(Sync, &[], |fails| {
            if fails {
                self.0.lock().fail_sync()
            } else {
                self.0.lock().sync()
            }
            Ok(())
        })
    }

    fn sync_all(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn preallocate(&self, bytes: u64) -> io::Result<()> {
        if self.length()? < bytes { self.set_len(bytes) } else { Ok(()) }
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        check_alive()?;
        let mut contents = self.0.lock();
        contents.reserved_bytes = contents.reserved_bytes.max(bytes.end);
        Ok(())
    }
}

pub(in crate::machine) fn open_engine(dir: &Path) -> io::Result<Arc<dyn Engine>> {
    match find_or_create(&dir.join("engine"), Inode::Engine(Arc::default()))? {
        Inode::Engine(records) => Ok(Arc::new(OpenEngine(records))),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

struct OpenEngine(Arc<Mutex<Records>>);

impl OpenEngine {
    fn set(&self, id: u64, record: Option<&[u8]>) -> io::Result<()> {
        operate(Write, record.unwrap_or_default(), |fails| {
            if !fails || rand::random() {
                self.0.lock().set(id, record.map(Bytes::copy_from_slice));
            }
            Ok(())
        })
    }
}

impl Engine for OpenEngine {
    fn get(&self, id: u64) -> io::Result<Option<Bytes>> {
        check_alive().map(|()| self.0.lock().get(id))
    }

    fn put(&self, id: u64, record: &[u8]) -> io::Result<()> {
        self.set(id, Some(record))
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        self.set(id, None)
    }

    fn flush(&self) -> io::Result<()> {
        operate(FlushEngine, &[], |fails| {
            if fails {
                self.0.lock().flush_partly()
            } else {
                self.0.lock().flush()
            }
            Ok(())
        })
    }

    fn reserve(&self, _: u64) -> io::Result<()> {
        Ok(())
    }
}
