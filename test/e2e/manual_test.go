package e2e

import (
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var checkout = os.DirFS("../..")

func readPage(t *testing.T, name string) string {
	text, err := fs.ReadFile(checkout, name)
	must(t, err)
	return string(text)
}

var consoleBlock = regexp.MustCompile("(?s)```console\n(.*?)```")

// A manualStep is a command of the manual, and what the manual says that it prints. There, … stands for anything.
type manualStep struct{ command, output string }

// stepsOf returns the steps of a page's console blocks, in which each command follows "$ ".
func stepsOf(page string) (steps []manualStep) {
	for _, block := range consoleBlock.FindAllStringSubmatch(page, -1) {
		for _, text := range strings.Split("\n"+block[1], "\n$ ")[1:] {
			line, output, _ := strings.Cut(text, "\n")
			steps = append(steps, manualStep{command: line, output: output})
		}
	}
	return steps
}

// matches ignores how the words are spaced.
func (step manualStep) matches(output string) bool {
	oneLine := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	pattern := strings.ReplaceAll(regexp.QuoteMeta(oneLine(step.output)), "…", ".*")
	return regexp.MustCompile("^" + pattern + "$").MatchString(oneLine(output))
}

func TestTheManualsCommandsPrintWhatItSays(t *testing.T) {
	t.Parallel()
	for _, page := range []string{"README.md", "docs/tutorial.md"} {
		s := startServer(t)
		dir := t.TempDir()
		must(t, os.Mkdir(filepath.Join(dir, "bin"), 0o700))
		must(t, os.Symlink(binary, filepath.Join(dir, "bin", "tideline")))
		steps := stepsOf(readPage(t, page))
		equal(t, true, len(steps) > 2)
		for _, step := range steps {
			line := strings.ReplaceAll(step.command, "localhost:8720", s.address())
			shell := exec.CommandContext(t.Context(), "sh", "-ec", line)
			shell.Dir = dir
			shell.Env = append(os.Environ(), "TIDELINE_URL="+s.URL)
			got, err := shell.Output()
			if err != nil || !step.matches(string(got)) {
				t.Fatalf("%s: %s\n got %s (%v)\nwant %s", page, step.command, got, err, step.output)
			}
		}
	}
}

// localLink matches a link within the checkout: its file and its anchor, of which either may be empty.
var localLink = regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`)

func hasHeading(page, anchor string) bool {
	return regexp.MustCompile(`(?im)^#+ ` + strings.ReplaceAll(anchor, "-", "[- ]") + "$").MatchString(page)
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	pages, err := fs.Glob(checkout, "docs/*.md")
	must(t, err)
	for _, page := range append(pages, "README.md") {
		for _, link := range localLink.FindAllStringSubmatch(readPage(t, page), -1) {
			file := link[1]
			anchor := link[2]
			target := page
			if file != "" {
				target = path.Join(path.Dir(page), file)
			}
			if _, err := fs.Stat(checkout, target); err != nil {
				t.Errorf("%s: %v", page, err)
				continue
			}
			if anchor != "" && !hasHeading(readPage(t, target), anchor) {
				t.Errorf("%s: %s has no heading %s", page, target, anchor)
			}
		}
	}
}

// collectHelp adds the help of a command, and of all those under it, by their words after "tideline".
func collectHelp(t *testing.T, helps map[string]string, name string) {
	help, _, _ := command(t, "", strings.Fields(name+" --help")...)
	helps[name] = help
	_, commands, _ := strings.Cut(help, "Available Commands:\n")
	commands, _, _ = strings.Cut(commands, "\n\n")
	for line := range strings.Lines(commands) {
		if sub := strings.Fields(line)[0]; sub != "help" && sub != "completion" {
			collectHelp(t, helps, strings.TrimSpace(name+" "+sub))
		}
	}
}

func TestEveryCommandHasAnExampleAndEveryFlagIsInTheManual(t *testing.T) {
	helps := make(map[string]string)
	collectHelp(t, helps, "")
	for name, help := range helps {
		if name != "" && !strings.Contains(help, "Examples:") {
			t.Errorf("%q has no example", name)
		}
	}

	var manual string
	pages, err := fs.Glob(checkout, "docs/*.md")
	must(t, err)
	for _, page := range pages {
		manual += readPage(t, page)
	}
	flagLine := regexp.MustCompile(`(?m)^ {6}(--[a-z-]+)`)
	for _, name := range []string{"serve", "import"} {
		for _, flag := range flagLine.FindAllStringSubmatch(helps[name], -1) {
			if !regexp.MustCompile(flag[1] + `[^a-z-]`).MatchString(manual) {
				t.Errorf("the manual lacks %s %s", name, flag[1])
			}
		}
	}

	completed, _, _ := command(t, "", "__complete", "import", "fo")
	contains(t, completed, "follows")
}
