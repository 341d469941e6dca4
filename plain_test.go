package tideline

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// A lineChecker finds the places in a file where more than one thing happens on a line. No linter has these rules.
type lineChecker struct {
	files *token.FileSet
	// clauses are the first and last clauses of for loops, which have room for only one statement.
	clauses map[ast.Stmt]bool
	found   []string
}

func crowdedLines(t *testing.T, path string, source any) []string {
	c := &lineChecker{files: token.NewFileSet(), clauses: make(map[ast.Stmt]bool)}
	file, err := parser.ParseFile(c.files, path, source, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	for node := range ast.Preorder(file) {
		c.check(node)
	}
	return c.found
}

func (c *lineChecker) check(node ast.Node) {
	switch node := node.(type) {
	case *ast.IfStmt:
		c.checkFirstClause(node.Init)
	case *ast.SwitchStmt:
		c.checkFirstClause(node.Init)
	case *ast.ForStmt:
		c.clauses[node.Init] = true
		c.clauses[node.Post] = true
	case *ast.AssignStmt:
		if len(node.Rhs) > 1 && !c.clauses[node] && !isSwap(node) {
			c.report(node, "give each assignment a line of its own")
		}
	case *ast.BlockStmt:
		c.checkStatements(node.List)
	case *ast.CompositeLit:
		c.checkFields(node)
	}
}

func (c *lineChecker) checkFirstClause(clause ast.Stmt) {
	assignment, isAssignment := clause.(*ast.AssignStmt)
	if clause != nil && (!isAssignment || assignment.Tok != token.DEFINE) {
		c.report(clause, "a first clause may only declare what the condition tests")
	}
}

func (c *lineChecker) checkStatements(statements []ast.Stmt) {
	for i := 1; i < len(statements); i++ {
		if c.onOneLine(statements[i-1].End(), statements[i].Pos()) {
			c.report(statements[i], "give each statement a line of its own")
		}
	}
}

func (c *lineChecker) checkFields(literal *ast.CompositeLit) {
	fields := literal.Elts
	if len(fields) == 0 || c.onOneLine(literal.Lbrace, fields[0].Pos()) {
		return
	}
	for i := 1; i < len(fields); i++ {
		_, hasKey := fields[i].(*ast.KeyValueExpr)
		if hasKey && c.onOneLine(fields[i-1].End(), fields[i].Pos()) {
			c.report(fields[i], "a literal of several lines gives each field a line of its own")
		}
	}
}

func (c *lineChecker) onOneLine(a, b token.Pos) bool {
	return c.files.Position(a).Line == c.files.Position(b).Line
}

func (c *lineChecker) report(node ast.Node, rule string) {
	c.found = append(c.found, fmt.Sprintf("%s: %s", c.files.Position(node.Pos()), rule))
}

func isSwap(assignment *ast.AssignStmt) bool {
	sorted := func(expressions []ast.Expr) (texts []string) {
		for _, expression := range expressions {
			texts = append(texts, types.ExprString(expression))
		}
		slices.Sort(texts)
		return texts
	}
	return assignment.Tok == token.ASSIGN && slices.Equal(sorted(assignment.Lhs), sorted(assignment.Rhs))
}

func TestOneThingHappensOnALine(t *testing.T) {
	checked := 0
	err := filepath.WalkDir(".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != "." && strings.HasPrefix(entry.Name(), "."):
			return filepath.SkipDir
		case filepath.Ext(path) == ".go":
			checked++
			for _, problem := range crowdedLines(t, path, nil) {
				t.Error(problem)
			}
		}
		return nil
	})
	if err != nil || checked == 0 {
		t.Fatalf("checked %d files: %v", checked, err)
	}
}

func TestCrowdedLinesAreFound(t *testing.T) {
	for body, want := range map[string]int{
		"if err := f(); err != nil {}":         0,
		"a, b = b, a":                          0,
		"for i, j := 0, 9; i < j; i++ {}":      0,
		"_ = T{a: 1, b: 2}":                    0,
		"if err = f(); err != nil {}":          1,
		"if n++; n > 1 {}":                     1,
		"switch f(); {}":                       1,
		"a, b := 1, 2":                         1,
		"defer func() { stop(); release() }()": 1,
		"_ = T{\na: 1, b: 2,\n}":               1,
	} {
		found := crowdedLines(t, "example.go", "package p\nfunc _() {\n"+body+"\n}")
		if len(found) != want {
			t.Errorf("%q: found %q, want %d", body, found, want)
		}
	}
}
