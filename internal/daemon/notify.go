package daemon

import (
	"context"
	"log/slog"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"rmirror/internal/monitor"
)

// probePatience is how long a probe waits for groups that are being opened. A replay,
// however long, is no reason for a restart.
const probePatience = 100 * time.Millisecond

// informSystemd says that the daemon is ready, feeds the watchdog, and when ctx ends says
// that the daemon is stopping. Outside a service of Type=notify it does nothing.
//
// The watchdog is fed only after each group has reported. That takes the locks that
// writes and links take, so a daemon that is deadlocked gets restarted.
func (d *daemon) informSystemd(ctx context.Context, log *slog.Logger) {
	tell := func(state string) {
		if _, err := systemd.SdNotify(false, state); err != nil {
			log.Warn("systemd cannot be reached", "error", err)
		}
	}
	tell(systemd.SdNotifyReady)
	defer tell(systemd.SdNotifyStopping)

	timeout, err := systemd.SdWatchdogEnabled(false)
	if err != nil {
		log.Warn("systemd's watchdog cannot be fed", "error", err)
	}
	for timeout > 0 && monitor.Sleep(ctx, timeout/4) == nil {
		probe, cancel := context.WithTimeout(ctx, probePatience)
		d.site.Status(probe)
		cancel()
		tell(systemd.SdNotifyWatchdog)
	}
	<-ctx.Done()
}
