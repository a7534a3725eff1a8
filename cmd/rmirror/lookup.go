package main

import (
	"context"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/report"
)

// statusPatience keeps a daemon that hangs from hanging whatever monitors it.
const statusPatience = 30 * time.Second

// siteStatus returns the status of the groups that are named, or of all.
func siteStatus(c *cli.Context, names ...string) (report.Status, error) {
	dir, err := siteDir(c)
	if err != nil {
		return report.Status{}, err
	}
	ctx, cancel := context.WithTimeoutCause(c.Context, statusPatience, fmt.Errorf("the daemon in %s gave no answer within %v", dir, statusPatience))
	defer cancel()
	status, err := control.Status.Call(ctx, dir, control.Nothing{}, control.Watcher{})
	if err != nil || len(names) == 0 {
		return status, err
	}
	for _, name := range names {
		if !slices.ContainsFunc(status.Groups, func(g report.Group) bool { return g.Name == name }) {
			return status, fmt.Errorf("there is no group named %.80q on this site; vgs lists them", name)
		}
	}
	status.Groups = slices.DeleteFunc(status.Groups, func(g report.Group) bool { return !slices.Contains(names, g.Name) })
	return status, nil
}

func findGroup(c *cli.Context, name string) (report.Group, error) {
	status, err := siteStatus(c, name)
	if err != nil {
		return report.Group{}, err
	}
	return status.Groups[0], nil
}

// knownAs returns the address under which a group has a mirror. After a switchover that
// is the old primary's IP address, where people type its name.
func knownAs(ctx context.Context, group report.Group, peer string) string {
	isMirror := func(address string) bool {
		return slices.ContainsFunc(group.Mirrors, func(m report.Mirror) bool { return m.Address == address })
	}
	if isMirror(peer) || len(group.Mirrors) == 0 {
		return peer
	}
	host, port, _ := net.SplitHostPort(peer)
	ips, _ := net.DefaultResolver.LookupHost(ctx, host)
	for _, ip := range ips {
		if isMirror(net.JoinHostPort(ip, port)) {
			return net.JoinHostPort(ip, port)
		}
	}
	return peer
}
