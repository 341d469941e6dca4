package main

import (
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/internal/roster"
)

func TestStatusSaysWhyTheFormatLevelWaits(t *testing.T) {
	old := roster.Node{Name: "old"}
	held := roster.Node{Name: "held", Format: &roster.Format{Level: 1, Max: 1, WaitsFor: []string{"held", "old"}}}
	waiting := roster.Node{Name: "new", Format: &roster.Format{Level: 1, Max: 2, WaitsFor: []string{"gone", "old"}}}
	risen := roster.Node{Name: "risen", Format: &roster.Format{Level: 2, Max: 2}}
	const reasons = "gone (for up to --format-wait), held (--max-format-level 1), old (an earlier release)"
	for want, nodes := range map[string][]roster.Node{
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
