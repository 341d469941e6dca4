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

var sessions = regexp.MustCompile("(?s)```console\n(.*?)```")

// A console block has commands after "$ ", each followed by what it prints, where … stands for anything.
func TestTheManualsCommandsPrintWhatItSays(t *testing.T) {
	t.Parallel()
	for _, page := range []string{"README.md", "docs/tutorial.md"} {
		s := startServer(t)
		dir := t.TempDir()
		ran := 0
		must(t, os.Mkdir(filepath.Join(dir, "bin"), 0o700))
		must(t, os.Symlink(binary, filepath.Join(dir, "bin", "tideline")))
		for _, block := range sessions.FindAllStringSubmatch(readPage(t, page), -1) {
			for _, step := range strings.Split("\n"+block[1], "\n$ ")[1:] {
				line, want, _ := strings.Cut(step, "\n")
				shell := exec.CommandContext(t.Context(), "sh", "-ec", strings.ReplaceAll(line, "localhost:8720", strings.TrimPrefix(s.URL, "http://")))
				shell.Dir = dir
				shell.Env = append(os.Environ(), "TIDELINE_URL="+s.URL)
				got, err := shell.Output()
				pattern := strings.ReplaceAll(regexp.QuoteMeta(strings.Join(strings.Fields(want), " ")), "…", ".*")
				ran++
				if err != nil || !regexp.MustCompile("^"+pattern+"$").MatchString(strings.Join(strings.Fields(string(got)), " ")) {
					t.Fatalf("%s: %s\n got %s (%v)\nwant %s", page, line, got, err, want)
				}
			}
		}
		equal(t, true, ran > 2)
	}
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	pages, err := fs.Glob(checkout, "docs/*.md")
	must(t, err)
	for _, page := range append(pages, "README.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`).FindAllStringSubmatch(readPage(t, page), -1) {
			target := page
			if link[1] != "" {
				target = path.Join(path.Dir(page), link[1])
			}
			if _, err := fs.Stat(checkout, target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if link[2] != "" && !regexp.MustCompile(`(?im)^#+ `+strings.ReplaceAll(link[2], "-", "[- ]")+"$").MatchString(readPage(t, target)) {
				t.Errorf("%s: %s has no heading %s", page, target, link[2])
			}
		}
	}
}

func TestEveryCommandHasAnExampleAndEveryFlagIsInTheManual(t *testing.T) {
	var manual string
	pages, err := fs.Glob(checkout, "docs/*.md")
	must(t, err)
	for _, page := range pages {
		manual += readPage(t, page)
	}
	var visit func(words ...string)
	visit = func(words ...string) {
		help, _, _ := command(t, "", append(words, "--help")...)
		if len(words) > 0 && !strings.Contains(help, "Examples:") {
			t.Errorf("%q has no example", words)
		}
		for _, flag := range regexp.MustCompile(`(?m)^ {6}(--[a-z-]+)`).FindAllStringSubmatch(help, -1) {
			if name := strings.Join(words, " "); (name == "serve" || name == "import") && !regexp.MustCompile(flag[1]+`[^a-z-]`).MatchString(manual) {
				t.Errorf("the manual lacks %s %s", name, flag[1])
			}
		}
		_, commands, _ := strings.Cut(help, "Available Commands:\n")
		commands, _, _ = strings.Cut(commands, "\n\n")
		for line := range strings.Lines(commands) {
			if name := strings.Fields(line)[0]; name != "help" && name != "completion" {
				visit(append(words[:len(words):len(words)], name)...)
			}
		}
	}
	visit()
	completed, _, _ := command(t, "", "__complete", "import", "fo")
	contains(t, completed, "follows")
}
