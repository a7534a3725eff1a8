//go:build bench

package bench

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rmirror/internal/control"
	"rmirror/internal/report"
	"rmirror/test/rig"
)

const (
	groupName  = "bench"
	volumeName = groupName + "/disk"
)

// arrival is how a volume comes by its first content. The index of deep deltas
// learns of it in another way for each.
type arrival string

const (
	adopted   arrival = "adopt"
	written   arrival = "nbd"
	restarted arrival = "restart" // written, and then the primary is restarted
)

func (a arrival) String() string { return string(a) }

// startRmirror starts two sites. Unless the link is frozen, it returns with the
// content on the mirror.
func startRmirror(t testing.TB, first content, how arrival, shape *rig.Shape, settings string, mirrorFlags ...string) *system {
	t.Helper()
	key, scratch := rig.NewKey(t), rig.TempDir(t)
	primary, mirror := rig.StartSite(t, key), rig.StartSite(t, key, mirrorFlags...)
	s := &system{
		uri: primary.URI(volumeName), primary: primary, mirror: mirror, folders: []string{primary.Dir, mirror.Dir, scratch},
		// This is the wait command, without the time that starting a process takes.
		protect: func() {
			ctx, cancel := context.WithTimeout(t.Context(), 5*rig.Patience)
			defer cancel()
			must(control.Wait.Call(ctx, primary.Dir, control.Group{Name: groupName}, control.Watcher{}))(t)
		},
		mirrorImage: func() string {
			path := filepath.Join(scratch, "restored")
			mirror.Run("restore", "-o", path, volumeName)
			return path
		},
	}
	create := []string{"vgcreate", groupName, "--mirror", s.route(t, mirror.Listen, shape)}
	primary.Run(slices.Concat(create, strings.Fields(settings), strings.Fields(*extraFlags))...)

	name := filepath.Base(volumeName)
	if how == adopted {
		primary.Run("lvcreate", "-n", name, "--adopt", first.file(t, scratch, "adopted"), groupName)
	} else {
		primary.Run("lvcreate", "-n", name, "-L", fmt.Sprintf("%db", first.size), groupName)
		first.writeTo(t, primary.Dial(volumeName))
	}
	if shape == nil || !shape.Frozen {
		s.awaitStreaming(t)
	}
	if how == restarted {
		primary.Stop()
		primary.Start()
		s.awaitStreaming(t)
	}
	s.client, s.pids = primary.Dial(volumeName), []int{primary.Pid(), mirror.Pid()}
	return s
}

func (s *system) mirrorStatus() report.Mirror { return s.primary.Group(groupName).Mirrors[0] }

func (s *system) awaitStreaming(t testing.TB) {
	t.Helper()
	s.protect()
	rig.Eventually(t, func() error {
		if m := s.mirrorStatus(); m.State != report.Streaming {
			return fmt.Errorf("the mirror is %s", m.Describe())
		}
		return nil
	})
}
