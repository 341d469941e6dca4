package importer

import (
	"time"

	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Kind is what the rows of a file are.
type Kind struct {
	Name   string
	fields kinds.Fields
	parse  kinds.Parser
	// path is where the records are posted.
	path string
}

// Presence is the name of the one kind that feeds are not made from: members' choices to hide their presence.
const Presence = "presence"

// KindNames lists what can be imported.
func KindNames() []string { return append(kinds.Names(), Presence) }

// KindNamed returns the kind that has a name, if there is one.
func KindNamed(name string) (Kind, bool) {
	if name == Presence {
		return presenceKind(), true
	}
	kind, ok := kinds.Named(name)
	if !ok {
		return Kind{}, false
	}
	d := kind.Describe()
	parse := d.Parse
	if d.GetsID() {
		parse = d.ParseWithID
	}
	return Kind{Name: name, fields: d.Fields, parse: parse, path: kind.Path()}, true
}

func presenceKind() Kind {
	return Kind{
		Name: Presence,
		fields: kinds.Fields{
			{Name: "member", Type: kinds.Text, Required: true},
			{Name: "hidden", Type: kinds.Boolean, Required: true},
		},
		parse: parsePresenceChoice,
		path:  "/v1/heartbeats",
	}
}

// parsePresenceChoice reads a member's choice to hide or to show. Without one, the row would bring them online.
func parsePresenceChoice(data []byte, _ time.Time) (any, error) {
	heartbeat, err := validate.Heartbeat(data)
	if err != nil {
		return nil, err
	}
	if heartbeat.Hidden == nil {
		return nil, validate.Refuse("hidden", "is required, as true or false")
	}
	return heartbeat, nil
}
