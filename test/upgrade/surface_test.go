//go:build upgrade

package upgrade

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const module = "github.com/tideline-feed/tideline"

func TestTheGoAPIKeepsAllThatWasReleased(t *testing.T) {
	t.Parallel()
	exports := filepath.Join(t.TempDir(), "released.api")
	output(t, released.source, "apidiff", "-m", "-w", exports, module)
	for line := range strings.Lines(output(t, current.source, "apidiff", "-m", "-incompatible", exports, module)) {
		if !strings.HasPrefix(line, "Ignoring internal package") && !isMoveOfInternalType(line) {
			t.Error(strings.TrimSpace(line))
		}
	}
}

var (
	typeChange   = regexp.MustCompile(`: changed from (.*) to (.*)\n?$`)
	internalType = regexp.MustCompile(`[\w./-]*/internal/[\w/]+\.\w+`)
)

// isMoveOfInternalType reports whether a type has changed only in the names of the internal types that it is made of.
// The roles' configs have such fields. No program outside the module can name those types, so none can break.
func isMoveOfInternalType(change string) bool {
	types := typeChange.FindStringSubmatch(change)
	if types == nil || !internalType.MatchString(types[1]) {
		return false
	}
	return internalType.ReplaceAllString(types[1], "") == internalType.ReplaceAllString(types[2], "")
}

func TestTheRoutesKeepAllThatWasReleased(t *testing.T) {
	t.Parallel()
	output(t, current.source, "oasdiff", "breaking", "--fail-on=ERR", "--allow-external-refs=false",
		filepath.Join(released.source, "openapi.yaml"), "openapi.yaml")
}

// A flagUsage is what a script can depend on in a flag.
type flagUsage struct {
	shorthand  string
	takesValue bool
	// fallback is the default, if the help gives it as a value.
	fallback string
}

var (
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), | {4})(--[a-z-]+)( \S)?.*?(?:\(default ([^:].*)\))?$`)
	commandLine = regexp.MustCompile(`(?m)^  ([a-z-]+) +\S`)
)

// usages reads the help of a command, and of all under it.
// The keys are such as "admin delete" and "admin delete --all".
func usages(t *testing.T, b build, into map[string]flagUsage, words ...string) {
	help := output(t, "", b.binary, append(words, "--help")...)
	command := strings.Join(words, " ")
	into[command] = flagUsage{}
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		into[command+" "+match[2]] = flagUsage{shorthand: match[1], takesValue: match[3] != "", fallback: match[4]}
	}
	_, list, _ := strings.Cut(help, "Available Commands:\n")
	list, _, _ = strings.Cut(list, "\n\n")
	for _, match := range commandLine.FindAllStringSubmatch(list, -1) {
		usages(t, b, into, append(words[:len(words):len(words)], match[1])...)
	}
}

func TestTheCommandsKeepAllFlagsAndDefaultsThatWereReleased(t *testing.T) {
	t.Parallel()
	before := make(map[string]flagUsage)
	now := make(map[string]flagUsage)
	usages(t, released, before)
	usages(t, current, now)
	if got := before["serve --grace"]; got != (flagUsage{takesValue: true, fallback: "30s"}) {
		t.Fatalf("the release's help is misread: serve --grace is %+v", got)
	}
	for name, was := range before {
		is, exists := now[name]
		switch {
		case !exists:
			t.Errorf("tideline %s is gone", name)
		case is != was:
			t.Errorf("tideline %s was %+v, and is %+v", name, was, is)
		}
	}
}
