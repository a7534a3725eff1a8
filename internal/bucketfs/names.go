package bucketfs

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"rmirror/internal/block"
	"rmirror/internal/bucketpack"
)

const (
	// maxNames bounds the files and folders, all of which are in each manifest.
	maxNames = 1 << 15
	// lastNumber is the highest that a file has, before the numbers begin again.
	lastNumber = block.VolumeID(bucketpack.End>>36) - 2
)

// Entry is a file, or with the number 0 a folder. A file that was removed while it was open has no path.
type Entry struct {
	Path   string         `json:"path,omitempty"`
	Number block.VolumeID `json:"number,omitempty"`
	Size   int64          `json:"size,omitempty"`
}

// Names is all that a folder has besides blocks.
type Names struct {
	Entries []Entry        `json:"entries"`
	Newest  block.VolumeID `json:"newest"`
}

func (n Names) numbers() map[block.VolumeID]bool {
	numbers := map[block.VolumeID]bool{}
	for _, e := range n.Entries {
		if e.Number != 0 {
			numbers[e.Number] = true
		}
	}
	return numbers
}

type inode struct {
	Entry
	users int
}

// namespace is Names in use. It does no I/O.
type namespace struct {
	paths  map[string]*inode
	files  map[block.VolumeID]*inode
	newest block.VolumeID
}

func newNamespace(names Names) namespace {
	n := namespace{paths: map[string]*inode{}, files: map[block.VolumeID]*inode{}, newest: names.Newest}
	for _, e := range names.Entries {
		n.add(e)
	}
	return n
}

func (n *namespace) add(e Entry) {
	node := &inode{Entry: e}
	if e.Path != "" {
		n.paths[e.Path] = node
	}
	if e.Number != 0 {
		n.files[e.Number] = node
	}
}

func (n *namespace) snapshot() Names {
	names := Names{Newest: n.newest}
	for _, node := range n.paths {
		names.Entries = append(names.Entries, node.Entry)
	}
	for _, node := range n.files {
		if node.Path == "" {
			names.Entries = append(names.Entries, node.Entry)
		}
	}
	slices.SortFunc(names.Entries, func(a, b Entry) int { return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Number, b.Number)) })
	return names
}

// dropUnused forgets the files that have neither a path nor a user.
func (n *namespace) dropUnused() (dropped bool) {
	before := len(n.files)
	maps.DeleteFunc(n.files, func(_ block.VolumeID, node *inode) bool { return node.Path == "" && node.users == 0 })
	return len(n.files) < before
}

func (n *namespace) checkFolder(dir string) error {
	switch node := n.paths[dir]; {
	case dir == ".":
	case node == nil:
		return syscall.ENOENT
	case node.Number != 0:
		return syscall.ENOTDIR
	}
	return nil
}

// checkNew returns why a name cannot be added.
func (n *namespace) checkNew(name string) error {
	if len(n.paths) >= maxNames {
		return syscall.EMLINK
	}
	return n.checkFolder(path.Dir(name))
}

func (n *namespace) list(dir string) (names []string) {
	for name := range n.paths {
		if path.Dir(name) == dir {
			names = append(names, path.Base(name))
		}
	}
	slices.Sort(names)
	return names
}

// detach takes a name, with all that is below it, out of the paths.
func (n *namespace) detach(name string) (nodes []*inode) {
	top := n.paths[name]
	if top == nil {
		return nil
	}
	if delete(n.paths, name); top.Number == 0 {
		for below, node := range n.paths {
			if strings.HasPrefix(below, name+"/") {
				nodes = append(nodes, node)
				delete(n.paths, below)
			}
		}
	}
	return append(nodes, top)
}

func (n *namespace) attach(nodes []*inode, from, to string) {
	for _, node := range nodes {
		node.Path = to + strings.TrimPrefix(node.Path, from)
		n.paths[node.Path] = node
	}
}

func (n *namespace) unlink(nodes []*inode) {
	for _, node := range nodes {
		if node.Path = ""; node.users == 0 {
			delete(n.files, node.Number)
		}
	}
}

func (n *namespace) move(from, to string, swap bool) {
	moved, replaced := n.detach(from), n.detach(to)
	if n.attach(moved, from, to); swap {
		n.attach(replaced, to, from)
	} else {
		n.unlink(replaced)
	}
}
