package guest

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// writeInitrd makes a RAM disk of init.sh, busybox, and modules named in the order to load them.
func writeInitrd(path string, modules []string) error {
	busybox, err := staticBusybox()
	if err != nil {
		return err
	}
	files := map[string]string{"bin/busybox": busybox}
	for i, module := range modules {
		files[fmt.Sprintf("modules/%02d-%s", i, filepath.Base(module))] = module
	}

	var a archive
	a.add("bin", unix.S_IFDIR, nil)
	a.add("modules", unix.S_IFDIR, nil)
	a.add("init", unix.S_IFREG, initScript)
	for name, source := range files {
		content, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		a.add(name, unix.S_IFREG, content)
	}
	a.add("TRAILER!!!", 0, nil)
	return os.WriteFile(path, a, 0o644)
}

// archive is in cpio's "newc" format.
type archive []byte

func (a *archive) add(name string, kind int, content []byte) {
	*a = append(*a, "070701"...)
	// Inode, mode, user, group, links, time, size, two device numbers, name size, checksum.
	for _, field := range []int{0, kind | 0o755, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0} {
		*a = fmt.Appendf(*a, "%08x", field)
	}
	for _, part := range [][]byte{[]byte(name + "\x00"), content} {
		*a = append(*a, part...)
		*a = append(*a, make([]byte, -len(*a)&3)...)
	}
}
