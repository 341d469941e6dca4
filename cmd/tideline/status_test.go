package main

import (
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

func TestStatusSaysWhyTheFormatLevelWaits(t *testing.T) {
	node := func(name string, level, highest int, waitsFor ...string) membership.Node {
		return membership.Node{Name: name, Format: &membership.Format{Level: level, Max: highest, WaitsFor: waitsFor}}
	}
	old := membership.Node{Name: "old"}
	held := node("held", 1, 1, "held", "old")
	waiting := node("new", 1, 2, "gone", "old")
	risen := node("risen", 2, 2)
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
