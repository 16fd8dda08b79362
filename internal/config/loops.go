package config

import (
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
)

// maxLoopSize bounds the bytes of a for expression, with its body written out once for each item.
const maxLoopSize = 4 << 20

// checkLoops refuses a for expression whose result would be out of all proportion to its text.
func checkLoops(root hclsyntax.Node) hcl.Diagnostics {
	return hclsyntax.VisitAll(root, func(node hclsyntax.Node) hcl.Diagnostics {
		if loop, isLoop := node.(*hclsyntax.ForExpr); isLoop && expandedSize(loop) > maxLoopSize {
			return hcl.Diagnostics{diagnostic(new(loop.Range()), "written out, this for expression would be larger than %d MiB", maxLoopSize>>20)}
		}
		return nil
	})
}

// expandedSize is an upper bound. No function returns a list, so a loop has at most one item for each node of its
// collection. A loop over a variable is covered by the outer loop, whose count includes the items' own parts.
func expandedSize(loop *hclsyntax.ForExpr) float64 {
	var items, body float64
	visit(loop.CollExpr, func(node hclsyntax.Node) {
		switch node := node.(type) {
		case *hclsyntax.ForExpr:
			items += expandedSize(node)
		case *hclsyntax.TemplateExpr:
			// Its parts are counted.
		default:
			items++
		}
	})
	for _, part := range []hclsyntax.Expression{loop.KeyExpr, loop.ValExpr, loop.CondExpr} {
		if part == nil {
			continue
		}
		body += float64(part.Range().End.Byte - part.Range().Start.Byte)
		visit(part, func(node hclsyntax.Node) {
			if inner, isLoop := node.(*hclsyntax.ForExpr); isLoop {
				body += expandedSize(inner)
			}
		})
	}
	return items * body
}

func visit(root hclsyntax.Node, do func(hclsyntax.Node)) {
	_ = hclsyntax.VisitAll(root, func(node hclsyntax.Node) hcl.Diagnostics { // it has no diagnostics of its own
		do(node)
		return nil
	})
}
