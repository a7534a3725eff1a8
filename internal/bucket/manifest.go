package bucket

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/bucketfs"
	"rmirror/internal/bucketkey"
	"rmirror/internal/bucketlog"
	"rmirror/internal/bucketpack"
	"rmirror/internal/disk"
	"rmirror/internal/objectstore"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// The folders of manifests, packs and leases in the bucket. The first is also that of groups in a site's folder.
const groupsName, dataName, leasesName = "groups", "data", "leases"

// manifest is the root of a group, stored as JSON in a blob.
type manifest struct {
	Group  string            `json:"group"`
	Serial bucketpack.Serial `json:"serial"`
	// Writer is the mount that wrote it, and Owner its site.
	Writer timeline.ID `json:"writer"`
	Owner  string      `json:"owner"`
	// Cut and Point are what the bucket alone restores. Cut is nil for a group that has
	// only just been created, or that has been removed.
	Cut   *store.Cut    `json:"cut,omitempty"`
	Point bucketfs.Tree `json:"point"`
	// Work, unless nil, is a later version that is no point: the owner needed the room in
	// its log. Ahead is when it began to differ.
	Work  *bucketfs.Tree `json:"work,omitempty"`
	Ahead time.Time      `json:"ahead,omitzero"`
	// Through is the last segment of the owner's log that the newest version holds.
	Through bucketlog.Number `json:"through"`
}

func (m manifest) newest() bucketfs.Tree {
	if m.Work != nil {
		return *m.Work
	}
	return m.Point
}

func (b *Bucket) manifestName(group string) string { return groupsName + "/" + b.key.Hide(group) }

// readManifest returns the zero manifest, and objectstore.Absent, if there is none.
func (b *Bucket) readManifest(ctx context.Context, s objectstore.Store, name string) (m manifest, tag objectstore.Tag, err error) {
	const usualLength = 256 << 10 // a request that hangs is given up by the length that it asks for
	blob, tag, err := s.Get(ctx, name, block.Range{Length: usualLength})
	if len(blob) == usualLength {
		blob, tag, err = s.Get(ctx, name, block.Range{Length: bucketkey.MaxBlob})
	}
	if errors.Is(err, objectstore.ErrMissing) {
		return m, objectstore.Absent, nil
	} else if err != nil {
		return m, "", err
	}
	if blob, err = b.key.OpenBlob(name, blob); err == nil {
		err = json.Unmarshal(blob, &m)
	}
	if err != nil {
		return m, "", disk.Damaged("the manifest "+s.URL(name), "%v", err)
	}
	return m, tag, nil
}

func (g *group) readManifest(ctx context.Context) (manifest, objectstore.Tag, error) {
	return g.bucket.readManifest(ctx, g.store, g.bucket.manifestName(g.name))
}

func (g *group) manifestURL() string { return g.store.URL(g.bucket.manifestName(g.name)) }

func (g *group) writeManifest(ctx context.Context, m manifest, replaces objectstore.Tag) (objectstore.Tag, error) {
	b := g.bucket
	content, err := json.Marshal(m)
	if err != nil {
		return "", err
	}
	name := b.manifestName(g.name)
	blob := b.key.SealBlob(name, content)
	if len(blob) > bucketkey.MaxBlob {
		return "", fmt.Errorf("the manifest would outgrow its limit of %d bytes", bucketkey.MaxBlob)
	}
	return objectstore.Swap(ctx, g.store, objectstore.Upload{Name: name, Data: blob, Class: b.Classes.Hot, Replaces: replaces})
}

// pendingName is the folder, in a stored group's, with its log and its ledger.
const pendingName = "pending"

// LedgerVersion is the version of the file in which a group notes its manifest.
const LedgerVersion = 1

// ledger is what a site knows of a group's manifest.
type ledger struct {
	// Manifest was in the bucket when this site last knew for sure.
	Manifest manifest `json:"manifest"`
	// Writers are the mounts that have tried to write the next one.
	Writers []timeline.ID `json:"writers,omitempty"`
	// LostTo names the site that has taken the group over.
	LostTo string `json:"lost_to,omitempty"`
	// Erasing says that the group's removal has begun.
	Erasing bool `json:"erasing,omitempty"`
}

func ledgerFile(local disk.FS, groupDir string) *disk.StateFile[ledger] {
	return &disk.StateFile[ledger]{FS: local, Path: filepath.Join(groupDir, pendingName, "ledger"), Version: LedgerVersion}
}

// Holds reports whether a folder is that of a group in an object store.
func Holds(local disk.FS, groupDir string) (bool, error) {
	_, err := local.List(filepath.Join(groupDir, pendingName))
	if disk.IsMissing(err) || errors.Is(err, syscall.ENOTDIR) {
		return false, nil
	}
	return err == nil, err
}

// standing is how the manifest in the bucket relates to a ledger.
type standing int

const (
	same standing = iota
	// ahead is one of this site's, whose reply it never had.
	ahead
	foreign
	// stale is missing, or older than the ledger's: the store has lost a write.
	stale
)

func (l ledger) judge(found manifest) standing {
	switch known := l.Manifest; {
	case found.Serial == known.Serial && found.Writer == known.Writer:
		return same
	case found.Serial <= known.Serial:
		return stale
	case found.Serial == known.Serial+1 && slices.Contains(l.Writers, found.Writer):
		return ahead
	}
	return foreign
}

// ErrLost is the cause of every error about a group that another site has taken over.
var ErrLost = errors.New("has taken the group over in the object store")

func errLostTo(owner string) error {
	return fmt.Errorf("the daemon %.200q %w; mirror to that one, and run vgremove here, which leaves the bucket alone", owner, ErrLost)
}

func (g *group) errStale(found, known manifest) error {
	if found.Serial == 0 {
		return disk.Damaged("the manifest "+g.manifestURL(), "%v", objectstore.ErrMissing)
	}
	return disk.Damaged("the manifest "+g.manifestURL(), "it has gone back from number %d to %d", known.Serial, found.Serial)
}
