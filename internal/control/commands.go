package control

import (
	"time"

	"rmirror/internal/block"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/site"
	"rmirror/internal/timeline"
)

// Command is one thing that the daemon can be asked, with the types of the question and answer.
type Command[Request, Result any] struct{ name string }

// Nothing is an empty request or result.
type Nothing struct{}

// The commands.
var (
	Status       = Command[Nothing, report.Status]{"status"}
	CreateGroup  = Command[GroupChange, Nothing]{"vgcreate"}
	ChangeGroup  = Command[GroupChange, Nothing]{"vgchange"}
	RemoveGroup  = Command[Group, Nothing]{"vgremove"}
	CreateVolume = Command[VolumeChange, Nothing]{"lvcreate"}
	GrowVolume   = Command[VolumeChange, int64]{"lvextend"}
	RemoveVolume = Command[site.Name, Nothing]{"lvremove"}
	Attach       = Command[site.Name, string]{"attach"}
	Detach       = Command[site.Name, Nothing]{"detach"}
	Wait         = Command[Group, timeline.Point]{"wait"}
	Verify       = Command[Group, Verified]{"verify"}
	Restore      = Command[RestoreRequest, Restored]{"restore"}
	Promote      = Command[Promotion, site.Promoted]{"promote"}
	Demote       = Command[Group, bool]{"demote"}
	Switchover   = Command[Group, Nothing]{"switchover"}
)

// Group names a group, with the flags of the commands that need no more.
type Group struct {
	Name    string        `json:"name"`
	Force   bool          `json:"force,omitempty"`
	Repair  bool          `json:"repair,omitempty"`
	To      string        `json:"to,omitempty"`
	Timeout time.Duration `json:"timeout,omitempty"`
}

// GroupChange creates or changes a group.
type GroupChange struct {
	Name          string           `json:"name"`
	Path          string           `json:"path,omitempty"`
	AddMirrors    []string         `json:"add_mirrors,omitempty"`
	RemoveMirrors []string         `json:"remove_mirrors,omitempty"`
	Settings      settings.Changes `json:"settings,omitempty"`
	DropDiverged  bool             `json:"drop_diverged,omitempty"`
	AcceptLoss    bool             `json:"accept_loss,omitempty"`
}

// Promotion promotes this site's copy of a group.
type Promotion struct {
	Name string `json:"name"`
	site.Promotion
}

// VolumeChange creates or grows a volume.
type VolumeChange struct {
	site.Name
	Size     int64  `json:"size,omitempty"`
	Relative bool   `json:"relative,omitempty"`
	Adopt    string `json:"adopt,omitempty"`
}

// Verified has a result for each mirror that could be compared. Problem is about the others.
type Verified struct {
	Mirrors []report.Verification `json:"mirrors"`
	Problem string                `json:"problem,omitempty"`
}

// RestoreRequest asks for a volume's data at a point.
type RestoreRequest struct {
	site.Name
	At string `json:"at,omitempty"`
}

// Restored describes the data that was sent.
type Restored struct {
	Position timeline.Position `json:"position"`
	Volume   block.Volume      `json:"volume"`
}
