package main

import (
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

func TestStatusSaysWhyTheFormatLevelWaits(t *testing.T) {
	old := membership.Node{Name: "old"}
	held := membership.Node{Name: "held", Format: &membership.Format{Level: 1, Max: 1, WaitsFor: []string{"held", "old"}}}
	waiting := membership.Node{Name: "new", Format: &membership.Format{Level: 1, Max: 2, WaitsFor: []string{"gone", "old"}}}
	risen := membership.Node{Name: "risen", Format: &membership.Format{Level: 2, Max: 2}}
	const reasons = "gone (for up to --format-wait), held (--max-format-level 1), old (an earlier release)"
	for want, nodes := range map[string][]membership.Node{
		"":                   {old},
		"Format level: 2.\n": {waiting, risen},
		"Format level: 1. Level 2 waits for: " + reasons + ".\n": {held, waiting, old},
	} {
		var got strings.Builder
		printFormatLevel(&got, nodes)
		if got.String() != want {
			t.Errorf("got %q, want %q", &got, want)
		}
	}
}
