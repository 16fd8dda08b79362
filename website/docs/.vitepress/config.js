import { readFileSync } from 'node:fs'

// The README's table of pages is the one list of them, and a test keeps it complete.
const readme = readFileSync(new URL('../../../README.md', import.meta.url), 'utf8')
const pages = [...readme.matchAll(/^\| \[(.+?)\]\(website\/docs(\/.+?)\.md\)/gm)].map(([, text, link]) => ({ text, link }))

const sectionOf = ({ link }) => (link.startsWith('/reference/') ? 'Reference' : link.startsWith('/moving-') ? 'Moving to authd' : 'Guide')

export default {
  title: 'authd',
  description: 'A reverse proxy that knows who is calling and holds them to their quotas',
  outDir: '../site',
  base: process.env.WEBSITE_BASE ?? '/',
  themeConfig: {
    search: { provider: 'local' },
    outline: [2, 3],
    sidebar: ['Guide', 'Reference', 'Moving to authd'].map((text) => ({ text, items: pages.filter((page) => sectionOf(page) === text) })),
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
