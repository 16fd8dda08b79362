import { readFileSync } from 'node:fs'

// index.md is the one list of pages, and a test keeps it complete. Each "## " heading there
// is a group of the sidebar, and each table row that starts with a link is a page.
const index = readFileSync(new URL('../index.md', import.meta.url), 'utf8')
const pagesIn = (section) => [...section.matchAll(/^\| \[(.+?)\]\((.+?)\.md\)/gm)].map(([, text, path]) => ({ text, link: `/${path}` }))
const sidebar = index
  .split(/^## /m)
  .slice(1)
  .map((section) => ({ text: section.split('\n')[0], items: pagesIn(section) }))

export default {
  title: 'authd',
  description: 'A reverse proxy that knows who is calling and holds them to their quotas',
  outDir: '../site',
  base: process.env.WEBSITE_BASE ?? '/',
  themeConfig: {
    search: { provider: 'local' },
    outline: [2, 3],
    sidebar,
  },
  markdown: {
    attrs: { disable: true },
    config(markdown) {
      // Placeholders such as {{name}} are text, not Vue expressions.
      const render = markdown.renderer.rules.code_inline
      markdown.renderer.rules.code_inline = (...args) => render(...args).replace('<code', '<code v-pre')
    },
  },
}
