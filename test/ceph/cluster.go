// Package ceph tests rmirror against a real Ceph cluster, which scripts/ceph-cluster starts on loopback.
package ceph

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

// Cluster is a running Ceph with the bucket backups, and the storage classes STANDARD and COLD.
type Cluster struct {
	// Env leads a daemon to it.
	Env []string

	t      testing.TB
	folder string
}

// Start returns a cluster that lasts as long as a test, which must be in a folder beside this one.
func Start(t testing.TB) *Cluster {
	t.Helper()
	testtool.Need(t, "ceph", "ceph-mon", "ceph-mgr", "ceph-osd", "radosgw", "radosgw-admin", "curl")
	c := &Cluster{t: t, folder: filepath.Join(rig.TempDir(t), "ceph")}
	t.Cleanup(func() { c.Script("stop") })
	exports := c.Script("start", fmt.Sprintf("127.%d.%d.%d", 1+rand.N(254), rand.N(256), 1+rand.N(254)))
	c.Env = append(strings.Fields(strings.TrimPrefix(exports, "export")), "AWS_SESSION_TOKEN=", "AWS_ENDPOINT_URL_S3=")
	return c
}

// For returns the cluster as a subtest uses it.
func (c *Cluster) For(t testing.TB) *Cluster { return &Cluster{c.Env, t, c.folder} }

func (c *Cluster) run(name string, args ...string) []byte {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*rig.Patience)
	defer cancel()
	var stderr bytes.Buffer
	command := exec.CommandContext(ctx, name, args...)
	command.Stderr = &stderr
	output, err := command.Output()
	if err != nil {
		c.t.Fatalf("%s %s: %v\n%s", name, strings.Join(args, " "), err, &stderr)
	}
	return output
}

// Script runs an action of scripts/ceph-cluster.
func (c *Cluster) Script(action string, args ...string) string {
	c.t.Helper()
	return string(c.run("../../scripts/ceph-cluster", append([]string{action, c.folder}, args...)...))
}

// Ask runs one of Ceph's own commands, and parses its answer.
func Ask[T any](c *Cluster, args ...string) (answer T) {
	c.t.Helper()
	output := c.run("ceph", append([]string{"--conf", filepath.Join(c.folder, "ceph.conf"), "--format", "json"}, args...)...)
	if err := json.Unmarshal(output, &answer); err != nil {
		c.t.Fatal(err)
	}
	return answer
}

// RawBytes returns what `ceph df` shows as used on the disks, by pool. It lags by a few seconds.
func (c *Cluster) RawBytes() map[string]int64 {
	c.t.Helper()
	type df struct {
		Pools []struct {
			Name  string
			Stats struct {
				Used int64 `json:"bytes_used"`
			}
		}
	}
	used := map[string]int64{}
	for _, pool := range Ask[df](c, "df").Pools {
		used[pool.Name] = pool.Stats.Used
	}
	return used
}
